"""A Mininet switch that runs bmv2 or Quench's embedded switch."""

import re
import shutil
import time
from functools import cache
from pathlib import Path
from typing import Any

from mininet.link import Intf
from mininet.node import Switch

from .cable import Plug
from .changes import Changes
from .daemon import Daemon, quench, run
from .errors import QuenchError, blame, current_origin, located, warn
from .interfaces import (
    LINK_EVENTS,
    QDISC_EVENTS,
    Interface,
    InterfaceWatch,
    disable_ipv6,
    disable_offloads,
)
from .options import OPENFLOW

BMV2 = "simple_switch_grpc"
# Each switch has a namespace to itself, so all use these ports and nothing else reaches them.
P4RUNTIME_PORT, THRIFT_PORT = 9559, 9090
P4RUNTIME, THRIFT = f"127.0.0.1:{P4RUNTIME_PORT}", f"127.0.0.1:{THRIFT_PORT}"
MAX_PORT = 510
START_TIMEOUT_S = 60
SETS_STATE = re.compile(r"\s*(?:ifconfig|ip\s+link\s+set(?:\s+dev)?)\s+(\S+)\s+(up|down)\s*")


def choose_target(requested: str) -> str:
    if requested not in ("auto", "bmv2", "embedded"):
        raise QuenchError(f"the target is {requested!r}; use auto, bmv2 or embedded")
    if requested == "bmv2" and not shutil.which(BMV2):
        raise QuenchError(f"{BMV2} is not on PATH; install p4lang's bmv2, or use embedded")
    return "bmv2" if requested != "embedded" and shutil.which(BMV2) else "embedded"


@cache
def _bmv2_command() -> list[str]:
    command = ["nice", "-n", "-10", BMV2, "--thrift-port", str(THRIFT_PORT)]
    # A build with nanomsg would otherwise name its socket by the device id alone.
    if "--notifications-addr" in run(None, BMV2, "--help"):
        command += ["--notifications-addr", "inproc://notifications"]
    return command


class QuenchSwitch(Switch):
    """A switch that starts empty, for the controller to program.

    `target` is auto, bmv2 or embedded.

    bmv2 reads all its ports in one thread, which two things stop. If an interface goes down, the
    thread waits in libpcap for that interface's next frame. If a port is removed while frames
    arrive, the thread and the removal wait for each other. So this class does neither to bmv2.
    """

    controlIntf = None

    def __init__(self, name: str, target: str = "auto", **params: Any):
        self.target = choose_target(target)
        self.changes = Changes()
        self.daemon: Daemon | None = None
        self.is_stopped = False
        # The ports that the daemon has open, each with its interface as it was at that time.
        self._open: dict[int, Interface] = {}
        self._cpu_port = MAX_PORT
        # The interfaces of deleted links, which bmv2 still has open.
        self._spares: dict[str, tuple[int, Plug]] = {}
        # The interfaces that have no link, and that the user has detached.
        self._detached: set[Intf] = set()
        # Mininet wants a datapath id, which only OpenFlow uses, and takes it from a name's digits.
        dpid = params.pop("dpid", None) or (None if re.search(r"\d", name) else "1")
        super().__init__(name, **{**params, "dpid": dpid, "inNamespace": True})
        disable_ipv6(self)
        run(self, "ip", "link", "set", "lo", "up")
        self.interfaces = InterfaceWatch(self, LINK_EVENTS | QDISC_EVENTS)

    def data_ports(self) -> dict[int, Intf]:
        """Returns the interfaces that can be ports. bmv2 cannot open one that is down."""
        return {
            port: intf
            for port, intf in sorted(self.intfs.items())
            if intf not in self._detached
            and (self.target != "bmv2" or self.interfaces.get(intf).is_up)
        }

    def describe(self) -> dict[str, Any]:
        """Returns the switch's entry in a fabric file, without the ports."""
        entry = {"name": self.name, "address": P4RUNTIME, "device_id": 1, "target": self.target}
        thrift = {"thrift": THRIFT} if self.target == "bmv2" else {}
        return {**entry, **thrift, "netns": f"/proc/{self.pid}/ns/net"}

    def check_queues(self) -> None:
        for intf in self.data_ports().values():
            if kind := self.interfaces.added_qdisc(intf):
                raise QuenchError(
                    f"{intf} has a {kind} qdisc, a queue that the P4 program cannot see; remove "
                    "it, and give the link a rate, a buffer and a delay instead"
                )

    def start(self, controllers: object = None) -> None:
        with self.changes.change():
            self.is_stopped = False
            self.check_queues()
            self.update_ports()

    def update_ports(self) -> None:
        """Runs the daemon on the switch's present interfaces, unless the user has stopped it."""
        if self.is_stopped:
            return
        ports = self.data_ports()
        for name in [name for name, (port, _) in self._spares.items() if port in ports]:
            self._spares.pop(name)[1].remove()
        names = {port: name for name, (port, _) in self._spares.items()} | ports
        wanted = {port: self.interfaces.get(name) for port, name in names.items()}
        stale = {port: why for port in self._open if (why := self._why_stale(port, wanted))}
        if self._cpu_port in wanted and self.daemon:
            self._stop_for_restart(f"port {self._cpu_port} was its CPU port")
        elif stale and self.target == "bmv2":
            self._stop_for_restart(next(iter(stale.values())))
        for port in stale.keys() & self._open.keys():
            self._port_command("remove", str(port))
            del self._open[port]
        for port in wanted.keys() - self._open.keys():
            if port in ports and not ports[port].link:
                disable_offloads(ports[port])
            self.interfaces.take_reset(wanted[port].index)
            if self.daemon:
                self._port_command("add", f"{port}@{wanted[port].name}")
            self._open[port] = wanted[port]
        if not self.daemon:
            self._launch()

    def _why_stale(self, port: int, wanted: dict[int, Interface]) -> str | None:
        """Says why an open port must be closed, if it must."""
        opened, now = self._open[port], wanted.get(port)
        if self.interfaces.take_reset(opened.index) and self.target == "bmv2":
            return f"{opened.name} was set down, which stops bmv2; use Mininet's `link` instead"
        if not now or now.index != opened.index:
            return f"bmv2 cannot safely give up {opened.name}"
        if now.name != opened.name:
            return f"{opened.name} has been renamed"
        # A switch sizes a port's receive buffers when it opens the port.
        return f"the MTU of {now.name} has grown" if now.mtu > opened.mtu else None

    def _stop_for_restart(self, reason: str) -> None:
        warn(located(current_origin(), f"{self} is restarted, because {reason}"))
        self._stop_daemon()

    def _port_command(self, *words: str) -> None:
        server = ["--thrift", THRIFT] if self.target == "bmv2" else ["--address", P4RUNTIME]
        run(self, quench(), "port", *words, *server)

    def _launch(self) -> None:
        self._cpu_port = max(set(range(1, MAX_PORT + 1)) - self._open.keys())
        flags = ["--no-p4", "--device-id", "1"]
        for port, interface in sorted(self._open.items()):
            flags += ["-i", f"{port}@{interface.name}"]
        flags += ["--", "--grpc-server-addr", P4RUNTIME, "--cpu-port", str(self._cpu_port)]
        if self.target == "bmv2":
            command = [*_bmv2_command(), *flags, "--priority-queues", "8"]
        else:
            command = [quench(), "switch", *flags]
        self.daemon = Daemon(self.name, self, command)

    def await_servers(self) -> None:
        """Returns once the controller's first attempt to connect will succeed."""
        wanted = {P4RUNTIME_PORT, THRIFT_PORT} if self.target == "bmv2" else {P4RUNTIME_PORT}
        deadline = time.monotonic() + START_TIMEOUT_S
        while self.daemon and not wanted <= self._listening_ports():
            self.daemon.check()
            if time.monotonic() > deadline:
                raise QuenchError(f"{self} did not start its servers", bad_input=False)
            time.sleep(0.02)

    def _listening_ports(self) -> set[int]:
        tables = "".join(it.read_text() for it in Path(f"/proc/{self.pid}/net").glob("tcp*"))
        # A row has the local address, the remote one, and the state, of which 0A is LISTEN.
        return {int(port, 16) for port in re.findall(r":(\w{4}) \w+:0000 0A ", tables)}

    def keep_spare(self, name: str, plug: Plug) -> bool:
        """Keeps the interface of a deleted link if bmv2 has it open, and returns whether so."""
        ports = [port for port, interface in self._open.items() if interface.name == name]
        if ports and self.target == "bmv2":
            self._spares[name] = (ports[0], plug)
        return name in self._spares

    def take_spare(self, name: str, mtu: int) -> Plug | None:
        """Gives a new link the interface of that name, if a deleted link has left one."""
        if name not in self._spares:
            return None
        run(self, "ip", "link", "set", "dev", name, "mtu", str(mtu))
        return self._spares.pop(name)[1]

    def attach(self, intf: Intf | str) -> None:
        """Makes a port of an interface. `addLink` does so by itself."""
        self._set_attached(intf, True)

    def detach(self, intf: Intf | str) -> None:
        """Takes a port out of the fabric, until `attach`."""
        self._set_attached(intf, False)

    def _set_attached(self, name: Intf | str, is_attached: bool) -> None:
        with blame():
            if (intf := self.nameToIntf.get(str(name))) is None:
                raise QuenchError(
                    f"{self} has no interface {name}; make one with `addLink`, or move one of the "
                    f"machine's into the switch with `Intf({str(name)!r}, node={self})`"
                )
            if hasattr(intf.link, "set_attached"):
                intf.link.set_attached(is_attached)
                return
            before = self._detached
            with self.changes.change(undo=lambda: setattr(self, "_detached", before)):
                self._detached = before - {intf} if is_attached else before | {intf}

    def sendCmd(self, *cmd: Any, **kwargs: Any) -> Any:
        """Cuts a link's cable in place of a command that would set an open port down."""
        words = cmd[0] if len(cmd) == 1 and isinstance(cmd[0], list) else cmd
        found = SETS_STATE.fullmatch(" ".join(map(str, words)))
        intf = self.nameToIntf.get(found[1]) if found else None
        if found and intf and hasattr(intf, "cut"):
            with self.changes.hold():
                if found[2] == "up":
                    intf.cut(False)
                elif self.ports[intf] in self._open:
                    intf.cut(True)
                    cmd = ("true",)
        return super().sendCmd(*cmd, **kwargs)

    def connected(self) -> bool:
        return self.daemon is not None and self.daemon.is_running()

    def dpctl(self, *_: str) -> str:
        with blame():
            raise QuenchError(f"`dpctl` is not supported: {OPENFLOW}; see `quench status`")

    def _stop_daemon(self) -> None:
        if self.daemon:
            self.daemon.stop()
        self.daemon, self._open = None, {}

    def stop(self, deleteIntfs: bool = True) -> None:
        with self.changes.change():
            self.is_stopped = True
            self._stop_daemon()
            while self._spares:
                self._spares.popitem()[1][1].remove()
            # An interface with no link is the user's own, and is not Quench's to delete.
            for intf in self.intfList() if deleteIntfs else []:
                if intf.link:
                    intf.delete()

    def terminate(self) -> None:
        self.interfaces.close()
        super().terminate()
