"""A Mininet network with Quench's controller and an agent on each host."""

import json
import os
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from mininet.link import Link, TCLink, TCULink
from mininet.log import warn
from mininet.net import Mininet
from mininet.node import Node
from mininet.topo import Topo

from . import fabric
from .daemon import Daemon, QuenchError, disable_offloads, quench, run
from .link import QuenchLink
from .switch import QuenchSwitch, choose_target

PATIENCE_S = 60
BITS_PER_SECOND = {"b/s": 1, "kb/s": 10**3, "Mb/s": 10**6, "Gb/s": 10**9, "Tb/s": 10**12}


class QuenchNet(Mininet):
    """`rate` and `buffer` are for links that have none. Other arguments go to Mininet.

    After `start`, `controller_address` and `metrics_url` are on the caller's loopback.
    """

    def __init__(
        self,
        topo: Topo | None = None,
        policy: str | Path | None = None,
        target: str = "auto",
        rate: str = "100 Mb/s",
        buffer: str = "200 pkt",
        **params: Any,
    ):
        if os.geteuid() != 0:
            raise QuenchError("Mininet needs root; run this with sudo", bad_input=False)
        # Mininet's own start-up raises limits for the whole machine, and none of them is needed.
        Mininet.inited = True
        switch = partial(QuenchSwitch, target=choose_target(target))
        self.policy, self.rate, self.buffer = policy, rate, buffer
        self.controller_address = self.metrics_url = ""
        self.daemons: list[Daemon] = []
        self.folder: Path | None = None
        defaults = {"switch": switch, "controller": None, "autoSetMacs": True}
        super().__init__(topo, **{**defaults, **params, "build": False})
        if topo and params.get("build", True):
            try:
                self.build()
            except BaseException:
                self.stop()
                raise

    def addLink(self, *args: Any, cls: type | None = None, **params: Any) -> Link:
        """A topology that asks for a TCLink gets a QuenchLink with the same settings."""
        kind = cls or self.link
        kind = QuenchLink if kind in (Link, TCLink, TCULink) else kind
        return super().addLink(*args, cls=kind, **params)

    def start(self) -> None:
        """Returns once every switch and agent holds the policy."""
        if not self.built:
            self.build()
        self.folder = Path(tempfile.mkdtemp(prefix="quench-mininet-"))
        fabric_file, policy_file = self.folder / "fabric.json", self.folder / "policy.yaml"
        hosts = [host for host in self.hosts if host.intfList()]
        described = fabric.describe(self.switches, hosts, self.rate, self.buffer)
        fabric_file.write_text(json.dumps(described, indent=1))
        policy_file.write_text("version: 1\n")
        files = [str(self.policy or policy_file), "--fabric", str(fabric_file)]
        plan = json.loads(run(None, quench(), "policy", "check", *files, "--json"))
        for warning in plan["warnings"]:
            warn(f"*** {warning}\n")

        super().start()
        socket = f"unix:{self.folder / 'controller.sock'}"
        listeners = ["--listen", "127.0.0.1:0", "--listen", socket, "--metrics", "127.0.0.1:0"]
        command = [quench(), "controller", "--policy", *files, *listeners]
        command += ["--state", str(self.folder / "state")]
        self.daemons.append(controller := Daemon("the controller", None, command, talks=True))
        addresses = [controller.read_line().split()[-1] for _ in range(3)]
        self.controller_address, _, self.metrics_url = addresses
        for host, planned in zip(hosts, plan["hosts"], strict=True):
            self._start_host(host, planned["rate"], socket)
        self._await_devices()

    def _start_host(self, host: Node, rate: str, controller: str) -> None:
        interface = host.defaultIntf().name
        disable_offloads(host, interface)
        number, unit = rate.split()
        bits = round(float(number) * BITS_PER_SECOND[unit])
        bucket = ["rate", f"{bits}bit", "burst", str(1522 + bits // 32_000), "limit", "4mb"]
        run(host, "tc", "qdisc", "add", "dev", interface, "root", "handle", "1:", "tbf", *bucket)
        # As in the lab, a GSO packet lasts at most 50 us. Longer bursts make DCTCP unfair.
        segments = min(max(bits // (20_000 * 8 * 1514), 1), 65535)
        run(host, "ip", "link", "set", "dev", interface, "gso_max_segs", str(segments))
        # As in the lab, TCP is CUBIC unless the policy has a sender. The machine's may be BBR.
        for route in run(host, "ip", "route", "show", "dev", interface).splitlines():
            words = [word for word in route.split() if word != "linkdown"]
            if "congctl" not in words:
                run(host, "ip", "route", "change", *words, "dev", interface, "congctl", "cubic")
        flags = ["--name", host.name, "--interface", interface, "--parent", "1:1"]
        command = [quench(), "agent", "--controller", controller, *flags]
        self.daemons.append(Daemon(f"the agent of {host.name}", host, command))

    def _await_devices(self) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            for daemon in (*self.daemons, *(switch.daemon for switch in self.switches)):
                daemon.check()
            asked = run(None, quench(), "status", "--json", "--controller", self.controller_address)
            behind = [device for device in json.loads(asked)["devices"] if not device["revision"]]
            if not behind:
                return
            if time.monotonic() > deadline:
                reasons = "".join(f"\n{device['name']}: {device['error']}" for device in behind)
                raise QuenchError(f"the policy is not in force:{reasons}", bad_input=False)
            time.sleep(0.05)

    def stop(self) -> None:
        while self.daemons:
            self.daemons.pop().stop()
        super().stop()
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
