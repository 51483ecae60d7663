"""The topology in a `topology.json` of the P4 tutorials, or in a `p4app.json` of p4-utils."""

import json
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from ipaddress import ip_interface
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from mininet.net import Mininet
from mininet.util import naturalSeq

from .addressing import STRATEGIES, assign_addresses
from .errors import QuenchError, blame, warn
from .file_topo import FileTopo
from .options import quoted

T = TypeVar("T")
JSON_NAMES = {dict: "an object", list: "a list", str: "a string", int: "a whole number"}
HOST_KEYS = ("ip", "mac", "defaultRoute")
LINK_KEYS = ("bw", "delay", "jitter", "loss", "max_queue_size", "mtu")
END_KEYS = ("port", "intfName", "addr", "params")


@dataclass
class LinkEntry:
    origin: str
    nodes: tuple[str, str]
    options: dict[str, Any]


def is_p4_topology(path: str | Path) -> bool:
    """A scenario may be written in JSON too, but it has a `version` and no list of links."""
    if Path(path).suffix != ".json" or not Path(path).is_file():
        return False
    text = Path(path).read_text(errors="replace")
    return '"links"' in text and '"version"' not in text


def _expect(value: Any, kind: type[T], what: str) -> T:
    if not isinstance(value, kind):
        raise QuenchError(f"{what} must be {JSON_NAMES[kind]}, and is {json.dumps(value)[:60]}")
    return value


class P4Topo(FileTopo):
    """The file's hosts, switches and links, with the ports and addresses that its tool gives them.

    The switches run Quench's program, so the file's programs and table entries are not used.
    `forwarding` is the kind of fabric that suits the hosts' addresses.
    """

    def build(self, path: str | Path) -> None:
        self._path = path
        self._unused: set[str] = set()
        self._commands: dict[str, list[str]] = {}
        try:
            document = json.loads(Path(path).read_bytes())
        except json.JSONDecodeError as error:
            raise QuenchError(f"{path}:{error.lineno}: this is not JSON: {error.msg}") from None
        except (OSError, ValueError, RecursionError) as error:
            raise QuenchError(f"cannot read {path}: {error}") from None
        with blame(str(path)):
            self._read(_expect(document, dict, "the file"))
        if self._unused:
            self.warnings.append(
                f"{path}: Quench runs its own program and controller, and does not use "
                + quoted(self._unused)
            )

    def _take(self, entry: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
        """Returns the `keys` that the entry has, and notes the others that ask for anything."""
        self._unused |= {key for key, value in entry.items() if value and key not in keys}
        return {key: entry[key] for key in keys if key in entry}

    def _read(self, document: dict[str, Any]) -> None:
        is_p4app = "topology" in document
        if is_p4app:
            document = _expect(self._take(document, ("topology",))["topology"], dict, "`topology`")
        if document.get("routers"):
            raise QuenchError(
                "`routers` is not supported, because Quench does not run FRRouting; make each "
                "router a switch, and the fabric routes between the hosts"
            )
        keys = ("hosts", "switches", "links")
        document = self._take(document, keys + ("default", "assignment_strategy") * is_p4app)
        switches = _expect(document.get("switches", {}), dict, "`switches`")
        for name, entry in switches.items():
            self._take(_expect(entry, dict, f"the switch {name}"), ())
            self.addSwitch(name)
        entries = _expect(document.get("hosts", {}), dict, "`hosts`")
        hosts = {name: self._read_host(name, entry) for name, entry in entries.items()}
        if both := hosts.keys() & switches.keys():
            raise QuenchError(f"{quoted(both)} is both a host and a switch; rename one of them")
        defaults = _expect(document.get("default", {}), dict, "`default`")
        links = []
        for number, entry in enumerate(_expect(document.get("links"), list, "`links`"), 1):
            with blame(origin := f"{self._path}: link {number}"):
                if len(_expect(entry, list, "a link")) < 2:
                    raise QuenchError('a link starts with two nodes, as in ["h1", "s1"]')
                ends = [_expect(end, str, "a link's end") for end in entry[:2]]
                nodes, options = (
                    self._p4app_link(ends, entry[2:], defaults)
                    if is_p4app
                    else _tutorial_link(ends, entry[2:])
                )
                if unknown := set(nodes) - hosts.keys() - switches.keys():
                    raise QuenchError(f"{quoted(unknown)} is not among the hosts or the switches")
                links.append(LinkEntry(origin, nodes, options))
        _number_ports(links, set(hosts))
        if strategy := document.get("assignment_strategy"):
            self._assign(strategy, hosts, list(switches), links)
        self._add_hosts(hosts, links, is_p4app)
        for link in links:
            with blame(link.origin):
                self.addLink(*link.nodes, **link.options)

    def _read_host(self, name: str, entry: Any) -> dict[str, Any]:
        if _expect(entry, dict, f"the host {name}").get("dhcp"):
            raise QuenchError(f"`dhcp` of the host {name} is not supported; give it an `ip`")
        host = self._take(entry, (*HOST_KEYS, "commands"))
        commands = _expect(host.pop("commands", []), list, f"the commands of {name}")
        self._commands[name] = [_expect(it, str, f"a command of {name}") for it in commands]
        return {key: _expect(value, str, f"`{key}` of {name}") for key, value in host.items()}

    def _p4app_link(
        self, ends: list[str], rest: list[Any], defaults: dict[str, Any]
    ) -> tuple[tuple[str, str], dict[str, Any]]:
        if len(rest) > 1:
            raise QuenchError('a link has two nodes and one object, as in ["h1", "s1", {"bw": 5}]')
        given = defaults | _expect(rest[0] if rest else {}, dict, "a link's third item")
        options = self._take(given, (*LINK_KEYS, *(key + end for key in END_KEYS for end in "12")))
        for key, kind in zip(END_KEYS, (int, str, str, dict), strict=True):
            for name in {f"{key}1", f"{key}2"} & options.keys():
                _expect(options[name], kind, f"`{name}`")
        return (ends[0], ends[1]), options

    def _assign(
        self, strategy: Any, hosts: dict[str, Any], switches: list[str], links: list[LinkEntry]
    ) -> None:
        if strategy not in STRATEGIES:
            raise QuenchError(f"`assignment_strategy` must be one of {quoted(STRATEGIES)}")
        attached: dict[str, str] = {}
        for link in links:
            for end, host, far in (("1", *link.nodes), ("2", *link.nodes[::-1])):
                if host not in hosts:
                    continue
                if far in hosts or host in attached:
                    raise QuenchError(
                        f"`assignment_strategy` needs {host} to have one link, to a switch; remove "
                        "it, and give each link's `params1` or `params2` an `ip`"
                    )
                attached[host] = far
                # As in p4-utils, the strategy's addresses take the place of a link's own.
                link.options.pop(f"addr{end}", None)
                link.options.get(f"params{end}", {}).pop("ip", None)
        for host, (address, mac) in assign_addresses(strategy, attached, switches).items():
            hosts[host] |= {"ip": address, "mac": mac}

    def _add_hosts(self, hosts: dict[str, Any], links: list[LinkEntry], is_p4app: bool) -> None:
        ends = [
            (link.options[f"port{end}"], end, name, link.options)
            for link in links
            for end, name in zip("12", link.nodes, strict=True)
            if name in hosts
        ]
        degrees: Counter[str] = Counter()
        for port, end, name, options in sorted(ends, key=lambda it: it[0]):
            # The tutorials' commands call a host's interface eth0.
            if not is_p4app:
                options[f"intfName{end}"] = f"eth{port}"
            # Mininet gives a host's own addresses to its first interface, over those of the link.
            own = {
                "ip": options.get(f"params{end}", {}).get("ip"),
                "mac": options.get(f"addr{end}"),
            }
            if not degrees[name]:
                hosts[name] |= {key: value for key, value in own.items() if value}
            degrees[name] += 1
        subnets = set()
        for name, options in hosts.items():
            address = options.get("ip", "10.0.0.0")
            try:
                subnets.add(ip_interface(address if "/" in address else f"{address}/8").network)
            except (ValueError, TypeError):
                raise QuenchError(f"the `ip` of {name} must be like 10.0.1.1/24") from None
            self.addHost(name, **options)
        # A host with several links may be the router between the subnets.
        self.needs_routes = len(subnets) > 1 and max(degrees.values(), default=0) == 1
        self.forwarding = "routed" if self.needs_routes else "bridged"
        if self.needs_routes:
            self.warnings.append(
                f"{self._path}: the hosts are in {len(subnets)} subnets, so Quench gives each a "
                "default route into the fabric, in place of any that the file gives"
            )

    def configure(self, net: Mininet) -> None:
        """Runs each host's `commands`."""
        for name, commands in self._commands.items():
            for command in commands:
                printed = net[name].cmd(command).strip()
                if net[name].cmd("echo $?").split()[-1] != "0":
                    warn(f"{self._path}: `{command}` failed on {name}: {printed}")


def _tutorial_link(ends: list[str], rest: list[Any]) -> tuple[tuple[str, str], dict[str, Any]]:
    """Reads ["h1", "s1-p2", DELAY, MEGABITS], in which a delay that is a number is in ms."""
    if len(rest) > 2:
        raise QuenchError('a link has at most four items, as in ["h1", "s1-p1", "5ms", 10]')
    options = dict(zip(("delay", "bw"), rest, strict=False))
    if isinstance(options.get("delay"), int | float):
        options["delay"] = f"{options['delay']}ms"
    for at, end in enumerate(ends):
        if found := re.fullmatch(r"(.+)-p(\d+)", end):
            ends[at], options[f"port{at + 1}"] = found[1], int(found[2])
    return (ends[0], ends[1]), options


def _number_ports(links: list[LinkEntry], hosts: set[str]) -> None:
    """Gives each end that has no port the lowest free one, in p4-utils's order of the links."""
    ends = [
        (node, f"port{end}", link.options)
        for link in sorted(links, key=lambda link: naturalSeq(link.nodes))
        for end, node in zip("12", link.nodes, strict=True)
    ]
    taken = defaultdict(set)
    for node, key, options in ends:
        taken[node].add(options.get(key))
    for node, key, options in ends:
        if key not in options:
            ports = count(0 if node in hosts else 1)
            options[key] = next(port for port in ports if port not in taken[node])
            taken[node].add(options[key])
