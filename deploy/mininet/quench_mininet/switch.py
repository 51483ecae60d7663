"""A Mininet switch that runs bmv2 or Quench's embedded switch."""

import json
import shutil
from typing import Any

from mininet.link import Intf
from mininet.node import Switch

from .daemon import Daemon, QuenchError, disable_ipv6, disable_offloads, quench, run

BMV2 = "simple_switch_grpc"
# Each switch has a namespace to itself, so all use these ports and nothing else reaches them.
P4RUNTIME = "127.0.0.1:9559"
THRIFT_PORT = 9090


def choose_target(requested: str) -> str:
    if requested not in ("auto", "bmv2", "embedded"):
        raise QuenchError(f"the target is {requested!r}; use auto, bmv2 or embedded")
    if requested == "bmv2" and not shutil.which(BMV2):
        raise QuenchError(f"{BMV2} is not on PATH; install p4lang's bmv2, or use embedded")
    return "bmv2" if requested != "embedded" and shutil.which(BMV2) else "embedded"


class QuenchSwitch(Switch):
    """A switch that starts empty, for the controller to program.

    `target` is auto, bmv2 or embedded.
    """

    def __init__(self, name: str, target: str = "auto", **params: Any):
        self.target = choose_target(target)
        self.daemon: Daemon | None = None
        # Mininet wants a datapath id, which only OpenFlow uses.
        super().__init__(name, **{"dpid": "1", **params, "inNamespace": True})
        disable_ipv6(self)

    def data_ports(self) -> dict[int, Intf]:
        return {port: intf for port, intf in sorted(self.intfs.items()) if intf.link}

    def describe(self) -> dict[str, Any]:
        """Returns the switch's entry in a fabric file, without the ports."""
        entry = {"name": self.name, "address": P4RUNTIME, "device_id": 1, "target": self.target}
        thrift = {"thrift": f"127.0.0.1:{THRIFT_PORT}"} if self.target == "bmv2" else {}
        return {**entry, **thrift, "netns": f"/proc/{self.pid}/ns/net"}

    def start(self, controllers: object = None) -> None:
        run(self, "ip", "link", "set", "lo", "up")
        flags = ["--no-p4", "--device-id", "1"]
        for port, intf in self.data_ports().items():
            self._refuse_second_queue(intf.name)
            disable_offloads(self, intf.name)
            flags += ["-i", f"{port}@{intf.name}"]
        program = [quench(), "switch"]
        if self.target == "bmv2":
            program = ["nice", "-n", "-10", BMV2, "--thrift-port", str(THRIFT_PORT)]
            # A build with nanomsg would otherwise name its socket by the device id alone.
            if "--notifications-addr" in run(None, BMV2, "--help"):
                program += ["--notifications-addr", "inproc://notifications"]
        command = [*program, *flags, "--", "--grpc-server-addr", P4RUNTIME]
        self.daemon = Daemon(self.name, self, command)

    def _refuse_second_queue(self, interface: str) -> None:
        for qdisc in json.loads(run(self, "tc", "-json", "qdisc", "show", "dev", interface)):
            if qdisc.get("root") and qdisc["handle"] != "0:":
                raise QuenchError(
                    f"{interface} has a {qdisc['kind']} qdisc, a queue that the P4 program cannot "
                    "see; remove it, and give the link a rate, a buffer and a delay instead"
                )

    def stop(self, deleteIntfs: bool = True) -> None:
        if self.daemon:
            self.daemon.stop()
            self.daemon = None
        super().stop(deleteIntfs)
