"""A Mininet network with Quench's controller and an agent on each host."""

import json
import os
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from mininet.link import Link, TCLink, TCULink
from mininet.log import warn
from mininet.net import Mininet
from mininet.node import Node
from mininet.topo import Topo

from . import fabric, host
from .cgroup import Cgroups
from .daemon import Daemon, QuenchError, quench, run
from .link import QuenchLink
from .scenario import ScenarioTopo
from .switch import QuenchSwitch, choose_target

START_TIMEOUT_S = 60
FABRIC = "fabric.json"
MAX_HOSTS = 1024


class QuenchNet(Mininet):
    """A Mininet network whose switches and hosts follow a Quench policy.

    `rate` and `buffer` are for links that have none, and `forwarding` is bridged or routed. A
    ScenarioTopo brings its own values of these, and a policy. Other arguments go to Mininet.

    After `start`, `controller_address` and `metrics_url` are on the caller's loopback.
    """

    # A host's processes inherit the script's cgroup, so all of a script's networks share these.
    _cgroups: ClassVar[Cgroups]
    _live: ClassVar[set["QuenchNet"]] = set()

    def __init__(
        self,
        topo: Topo | None = None,
        policy: str | Path | None = None,
        target: str = "auto",
        rate: str = "100 Mb/s",
        buffer: str = "200 pkt",
        forwarding: str = "bridged",
        **params: Any,
    ):
        if os.geteuid() != 0:
            raise QuenchError("Mininet needs root; run this with sudo", bad_input=False)
        # Mininet's own start-up raises limits for the whole machine, and none of them is needed.
        Mininet.inited = True
        switch = partial(QuenchSwitch, target=choose_target(target))
        self.policy, self.rate, self.buffer = policy, rate, buffer
        self.forwarding = forwarding
        self.controller_address = self.metrics_url = ""
        self.daemons: list[Daemon] = []
        self.folder: Path | None = None
        defaults = {"switch": switch, "controller": None, "autoSetMacs": True}
        if not QuenchNet._live:
            try:
                QuenchNet._cgroups = Cgroups("quench-mininet-", MAX_HOSTS)
            except OSError as error:
                message = f"the network needs a cgroup of its own: {error}"
                raise QuenchError(message, bad_input=False) from error
        QuenchNet._live.add(self)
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

    def build(self) -> None:
        super().build()
        if isinstance(self.topo, ScenarioTopo):
            self.topo.configure(self)

    def start(self) -> None:
        """Starts the network, and returns once every switch and agent holds the policy."""
        if not self.built:
            self.build()
        self.folder = Path(tempfile.mkdtemp(prefix="quench-mininet-"))
        fabric_file, policy_file = self.folder / FABRIC, self.folder / "policy.json"
        described, first_policy, warnings = self._describe()
        fabric_file.write_text(json.dumps(described, indent=1, ensure_ascii=False))
        policy_file.write_text(json.dumps(first_policy, indent=1, ensure_ascii=False))
        files = [str(self.policy or policy_file), "--fabric", str(fabric_file)]
        plan = json.loads(run(None, quench(), "policy", "check", *files, "--json"))
        for warning in dict.fromkeys([*warnings, *plan["warnings"]]):
            warn(f"*** {warning}\n")

        super().start()
        socket = f"unix:{self.folder / 'controller.sock'}"
        listeners = ["--listen", "127.0.0.1:0", "--listen", socket, "--metrics", "127.0.0.1:0"]
        command = [quench(), "controller", "--policy", *files, *listeners]
        command += ["--state", str(self.folder / "state")]
        self.daemons.append(controller := Daemon("the controller", None, command, pipe_stdout=True))
        addresses = [controller.read_line().split()[-1] for _ in range(3)]
        self.controller_address, _, self.metrics_url = addresses
        links = {p.get("peer"): (s, p) for s in described["switches"] for p in s["ports"]}
        for entry, planned in zip(described["hosts"], plan["hosts"], strict=True):
            node, addresses = self[entry["name"]], fabric.addresses_of(entry)
            switch, port = links.get(node.name, ({}, {}))
            host.shape(node, planned["rate"] if "rate" in port else None)
            if switch and described.get("forwarding") == "routed":
                host.route_through(node, addresses, switch["mac"])
            elif isinstance(self.topo, ScenarioTopo):
                host.route_on_link(node, addresses)
            host.default_to_cubic(node, addresses)
            self._start_agent(node, socket, self.folder / f"agent{len(self.daemons)}")
        self._await_devices(socket)

    def _describe(self) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
        """Returns the fabric, the policy that applies if none was given, and any warnings."""
        if isinstance(self.topo, ScenarioTopo):
            given = self.topo.fabric
            switches = [switch | self[switch["name"]].describe() for switch in given["switches"]]
            return given | {"switches": switches}, self.topo.policy, self.topo.warnings
        hosts = [node for node in self.hosts if node.intfList()]
        described = fabric.describe(self.switches, hosts, self.rate, self.buffer, self.forwarding)
        return described, {"version": 1}, []

    def _start_agent(self, node: Node, controller: str, state: Path) -> None:
        state.mkdir()
        flags = [f"--name={node.name}", "--interface", node.defaultIntf().name]
        flags += ["--cgroup", self._cgroups.for_next_agent()]
        command = [quench(), "agent", "--controller", controller, *flags]
        command = ["env", f"STATE_DIRECTORY={state}", *command]
        self.daemons.append(Daemon(f"the agent of {node.name}", node, command))

    def _read_links(self, span: str, *flags: str) -> str:
        if not self.folder:
            raise QuenchError("the network is not running; call `start` first")
        where = ["--controller", self.controller_address, "--fabric", str(self.folder / FABRIC)]
        return run(None, quench(), "lab", "links", f"--duration={span}", *where, *flags)

    def measure(self, span: str = "2 s") -> dict[str, dict[str, Any]]:
        """Returns the figures of each SWITCH:PORT over the next `span`, as in a lab's result."""
        return {
            port["port"]: port for port in json.loads(self._read_links(span, "--json"))["ports"]
        }

    def report(self, span: str = "2 s") -> str:
        """Returns the figures of `measure` as a table to print."""
        return self._read_links(span)

    def _await_devices(self, controller: str) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while True:
            for daemon in (*self.daemons, *(switch.daemon for switch in self.switches)):
                daemon.check()
            status = run(None, quench(), "status", "--json", "--controller", controller)
            behind = [device for device in json.loads(status)["devices"] if not device["revision"]]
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
        if self._live == {self}:
            self._cgroups.remove()
        self._live.discard(self)
