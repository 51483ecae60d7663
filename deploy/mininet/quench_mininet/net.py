"""A Mininet network with Quench's controller and an agent on each host."""

import json
import os
import resource
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ClassVar

from mininet.link import Link, TCLink, TCULink
from mininet.net import Mininet
from mininet.node import Node, Switch
from mininet.topo import Topo

from . import options
from .cgroup import Cgroups
from .changes import Changes
from .deployment import Deployment
from .errors import QuenchError, Warnings, blame, current_origin, origin_in, warn
from .file_topo import FileTopo
from .link import QuenchLink
from .load import LoadMonitor, LoadWindow
from .switch import QuenchSwitch, choose_target

MAX_HOSTS = 1024


def _skip_next_default_config(host: Node) -> None:
    """Scripts for plain Mininet call `configDefault` too, and a NAT must not set up twice."""

    def config_default(**params: Any) -> None:
        del host.configDefault
        if params:
            host.configDefault(**params)

    host.configDefault = config_default


class QuenchNet(Mininet):
    """A Mininet network whose switches and hosts follow a Quench policy.

    `rate` and `buffer` are for links that have none, and `forwarding` is bridged or routed. A
    ScenarioTopo brings its own values of these, and a policy. `metrics_port` is 9561 by default, or
    any free port if that one is taken. Other arguments go to Mininet.

    After `start`, `controller_address` and `metrics_url` are on the caller's loopback. A call that
    changes the running network returns when the switches and agents have followed it.
    """

    # A host's processes inherit the script's cgroup, so all of a script's networks share these.
    _cgroups: ClassVar[Cgroups]
    _live: ClassVar[set["QuenchNet"]] = set()
    links: list[Any]

    def __init__(
        self,
        topo: Topo | None = None,
        policy: str | Path | None = None,
        target: str = "auto",
        rate: str = "100 Mb/s",
        buffer: str = "200 pkt",
        forwarding: str = "bridged",
        *,
        metrics_port: int | None = None,
        **params: Any,
    ):
        if os.geteuid() != 0:
            raise QuenchError("Mininet needs root; run this with sudo", bad_input=False)
        with blame():
            options.check_network_options(params)
            self.target = choose_target(target)
        # Mininet's own start-up raises limits for the whole machine. Only this process needs more.
        Mininet.inited = True
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self.policy, self.rate, self.buffer = policy, rate, buffer
        self.forwarding, self.metrics_port = forwarding, metrics_port
        self.controller_address = self.metrics_url = ""
        self.folder: Path | None = None
        self.changes = Changes(self._update)
        # The user's line that made each node.
        self.origins: dict[str, str] = {}
        # The nodes that are about to be deleted.
        self.leaving: set[Node] = set()
        self._warnings = Warnings()
        self._unconfigured: set[Node] = set()
        # Mininet forgets the `ip` and the `mac` of a host that has no link when it is built.
        self._addresses: dict[Node, dict[str, Any]] = {}
        self._deployment: Deployment | None = None
        self._monitor: LoadMonitor | None = None
        defaults = {"switch": QuenchSwitch, "controller": None, "autoSetMacs": True}
        super().__init__(topo, **{**defaults, **params, "build": False})
        if not QuenchNet._live:
            try:
                QuenchNet._cgroups = Cgroups("quench-mininet-", MAX_HOSTS)
            except OSError as error:
                message = f"the network needs a cgroup of its own: {error}"
                raise QuenchError(message, bad_input=False) from error
        QuenchNet._live.add(self)
        if topo and params.get("build", True):
            try:
                self.build()
            except BaseException:
                self.stop()
                raise

    def _origin_of(self, key: object) -> str:
        return ("" if self.built else origin_in(self.topo, key)) or current_origin()

    def _add_node(self, add: Callable[..., Node], name: str, kind: Any, params: Any) -> Node:
        if name in self:
            raise QuenchError(f"the network already has a node {name}; choose another name")
        node = add(name, kind, **params)
        self.origins[name] = current_origin()
        run_command = node.cmd

        # Mininet's `setIP`, `ifconfig` and their like are all commands in the node's shell.
        @wraps(run_command)
        def cmd(*args: Any, **kwargs: Any) -> Any:
            output = run_command(*args, **kwargs)
            self.follow_commands([node])
            return output

        node.cmd = cmd
        return node

    def addHost(self, name: str, cls: Any = None, **params: Any) -> Node:
        """After the start, a host gets its address and its agent with its first link."""
        with blame(self._origin_of(name)), self.changes.change():
            kind, preset = options.unwrap(cls or self.host)
            pinned = {"cores": 0} if self.autoPinCpus else {}
            options.check_host_options(kind, preset | params | pinned, self._warnings)
            host = self._add_node(super().addHost, name, kind, preset | params)
            self._addresses[host] = {key: host.params.get(key) for key in ("ip", "mac")}
            if self.built:
                self._unconfigured.add(host)
        return host

    def addSwitch(self, name: str, cls: Any = None, **params: Any) -> Node:
        """Quench's switch takes the place of any other. After the start, it starts at once."""
        with blame(self._origin_of(name)), self.changes.change(lambda: self.delNode(self[name])):
            kind, preset = options.unwrap(cls or self.switch)
            params = {"target": self.target} | preset | params
            if not (isinstance(kind, type) and issubclass(kind, Switch)):
                raise QuenchError(f"the class of {name} is not a Switch; add it with `addHost`")
            if not issubclass(kind, QuenchSwitch):
                message = f"Quench's switch takes the place of {kind.__name__}"
                self._warnings.add(message, current_origin())
                kind = QuenchSwitch
            if kind is QuenchSwitch and (unused := params.keys() - options.SWITCH_OPTIONS):
                message = f"a switch's {options.quoted(unused)} has no effect on Quench's switch"
                self._warnings.add(message, current_origin())
            switch = self._add_node(super().addSwitch, name, kind, params)
            switch.changes = self.changes
        return switch

    def addController(self, *_: Any, **__: Any) -> None:
        with blame():
            raise QuenchError(f"`addController` is not supported: {options.OPENFLOW}; remove it")

    def addLink(
        self,
        node1: Node | str,
        node2: Node | str,
        port1: int | None = None,
        port2: int | None = None,
        cls: Any = None,
        **params: Any,
    ) -> Link:
        """A topology that asks for a TCLink gets a QuenchLink with the same settings."""
        origin = self._origin_of((str(node1), port1, str(node2), port2))
        with blame(origin), self.changes.change(undo=lambda: link.delete()):
            kind, preset = options.unwrap(cls or self.link)
            params = preset | params
            kind = QuenchLink if kind in (Link, TCLink, TCULink) else kind
            if not (isinstance(kind, type) and issubclass(kind, QuenchLink)):
                name = getattr(kind, "__name__", kind)
                raise QuenchError(f"the link class {name} is not supported; use TCLink or Link")
            for name in (str(node1), str(node2)):
                if name not in self:
                    raise QuenchError(f"the network has no node {name}; add it before its links")
            for name in (name for name in options.SHAPER_OPTIONS if params.get(name)):
                self._warnings.add(f"`{name}` has no effect: Quench shapes links itself", origin)
            link: QuenchLink = super().addLink(node1, node2, port1, port2, kind, **params)
            link.changes = self.changes
            if self.built:
                self._configure_late_hosts(link, params)
        return link

    def _configure_late_hosts(self, link: QuenchLink, params: dict[str, Any]) -> None:
        """Gives a host's only link the host's addresses, unless the link came with its own."""
        for end, intf in enumerate(link.ends(), 1):
            host = intf.node
            if host not in self.hosts or len(host.intfList()) > 1:
                continue
            has_address = bool(intf.ip)
            own = self._addresses.get(host, {}) | ({"ip": None} if has_address else {})
            own |= {"mac": None} if params.get(f"addr{end}") else {}
            if host in self._unconfigured:
                self._unconfigured.remove(host)
                host.config(**host.params | own)
                _skip_next_default_config(host)
            else:
                Node.config(host, **host.params | own)
            if isinstance(self.topo, FileTopo) and not has_address:
                self.topo.give_addresses(host)
            if self.autoStaticArp:
                self.staticArp()

    def staticArp(self) -> None:
        """Leaves out the hosts that have no address yet, on which Mininet's own method fails."""
        hosts = [host for host in self.hosts if host.intfList() and host.IP()]
        for host in hosts:
            for other in (other for other in hosts if other is not host):
                host.setARP(other.IP(), other.MAC())

    def delLink(self, link: Link) -> None:
        link.delete()

    def delNode(self, node: Node, nodes: list[Node] | None = None) -> None:
        """Takes the node and its links out of the fabric first, and then deletes them."""
        links = {intf.link for intf in node.intfList() if intf.link}
        attached = [link for link in links if not link.is_detached]

        def set_leaving(is_leaving: bool) -> None:
            self.leaving = {node} if is_leaving else set()
            for link in attached:
                link.is_detached = is_leaving

        with self.changes.change(undo=lambda: set_leaving(False)):
            set_leaving(True)
        with self.changes.change():
            for link in links:
                link.delete()
            super().delNode(node, nodes)
            self.leaving = set()

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        with blame():
            if status not in ("up", "down"):
                raise QuenchError(f"a link cannot be {status!r}; write 'up' or 'down'")
            ends = [self.nameToNode.get(str(name)) for name in (src, dst)]
            if not (links := self.linksBetween(*ends)):
                raise QuenchError(f"no link joins {src} and {dst}; `net` lists the links")
            for link in links:
                link.set_up(status == "up")

    def build(self) -> None:
        super().build()
        if isinstance(self.topo, FileTopo):
            self.topo.configure(self)

    def start(self) -> None:
        """Starts the network, and returns once every switch and agent holds the policy."""
        if self._deployment or self not in self._live:
            with blame():
                raise QuenchError("a network starts only once; make a new QuenchNet")
        if not self.built:
            self.build()
        with self.changes.hold():
            self._deployment = Deployment(self, self._warnings, self._cgroups.for_next_agent)
            control = self._deployment.control
            self.folder = control.folder
            self._deployment.start(Path(self.policy) if self.policy else None, self.metrics_port)
            self.controller_address, self.metrics_url = control.address, control.metrics_url
            self._monitor = LoadMonitor(lambda: list(self.switches))

    def _running(self) -> Deployment | None:
        return self._deployment if self._monitor else None

    def _update(self) -> None:
        self.links = [link for link in self.links if link.ends()]
        if deployment := self._running():
            deployment.update()

    def follow_commands(self, nodes: list[Node]) -> None:
        """Follows what commands have done to the interfaces, addresses and routes of `nodes`.

        A state that Quench cannot take is only a warning, because the next command may mend it.
        """
        with self.changes.hold() as is_outermost:
            deployment = self._running()
            if is_outermost and deployment and any(map(deployment.has_changed, nodes)):
                try:
                    with blame():
                        deployment.update()
                except QuenchError as error:
                    warn(f"Quench has not followed a change: {error}")

    def _measure(self, span: str, *flags: str) -> str:
        if not (deployment := self._running()):
            raise QuenchError("the network is not running; call `start` first")
        load = LoadWindow(self.switches)
        measured = deployment.control.measure(span, *flags)
        for warning in load.overloads().values():
            warn(warning)
        return measured

    def measure(self, span: str = "2 s") -> dict[str, dict[str, Any]]:
        """Returns the figures of each SWITCH:PORT over the next `span`, as in a lab's result."""
        return {port["port"]: port for port in json.loads(self._measure(span, "--json"))["ports"]}

    def report(self, span: str = "2 s") -> str:
        """Returns the figures of `measure` as a table to print."""
        return self._measure(span)

    def stop(self) -> None:
        with self.changes.hold():
            if self not in self._live:
                return
            if self._monitor:
                self._monitor.stop()
            if self._deployment:
                self._deployment.stop()
            self._monitor = self._deployment = None
            for switch in self.switches:
                switch.stop(deleteIntfs=False)
            # A link that the user made without `addLink` is not in `links`.
            ends = [intf for node in self.values() for intf in node.intfList() if intf.link]
            self.links = list(dict.fromkeys(intf.link for intf in ends))
            super().stop()
            self._live.remove(self)
            if not self._live:
                self._cgroups.remove()
