"""Runs the controller and the agents of one network, and gives them each new fabric."""

import json
import shutil
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mininet.node import Node

from .daemon import Daemon, quench, run
from .errors import QuenchError, Warnings
from .fabric import Description
from .interfaces import Interface
from .relay import Relay

CONFIRM_TIMEOUT_S = 60
# Quench's Prometheus config looks for the controller on this port.
USUAL_METRICS_PORT = 9561


@dataclass
class Agent:
    # The node, and the name and index of the interface, that the agent was started on.
    place: tuple[Node, str, int]
    daemon: Daemon
    relay: Relay

    def stop(self, cleanly: bool = False) -> None:
        self.relay.close()
        self.daemon.stop(cleanly)


class ControlPlane:
    """`next_cgroup` gives the cgroup for each new agent."""

    def __init__(self, warnings: Warnings, next_cgroup: Callable[[], str]):
        self._warnings, self._next_cgroup = warnings, next_cgroup
        self.folder = Path(tempfile.mkdtemp(prefix="quench-mininet-"))
        self.fabric_file = self.folder / "fabric.json"
        self.address = self.metrics_url = ""
        self.agents: dict[str, Agent] = {}
        self._socket = f"unix:{self.folder / 'controller.sock'}"
        self._controller: Daemon | None = None

    def policy_file(self, policy: dict[str, Any], name: str) -> Path:
        (path := self.folder / name).write_text(json.dumps(policy, indent=1, ensure_ascii=False))
        return path

    def policy_in_force(self) -> Path:
        text = run(None, quench(), "policy", "get", *self._flags())
        (path := self.folder / "policy-in-force.yaml").write_text(text)
        return path

    def check(self, described: Description, policy: Path) -> Any:
        """Returns the plan of `policy` on a fabric."""
        (draft := self.folder / "next-fabric.json").write_text(described.text())
        command = ["policy", "check", "--json", "--fabric", str(draft), "--", str(policy)]
        try:
            return json.loads(run(None, quench(), *command))
        except QuenchError as error:
            raise described.explain(error, draft) from None

    def start(self, described: Description, policy: Path, metrics_port: int | None) -> None:
        self.fabric_file.write_text(described.text())
        metrics = f"127.0.0.1:{self._usual_port() if metrics_port is None else metrics_port}"
        command = [quench(), "controller", f"--policy={policy}", "--fabric", str(self.fabric_file)]
        command += ["--listen", "127.0.0.1:0", "--listen", self._socket, "--metrics", metrics]
        command += ["--state", str(self.folder / "state")]
        self._controller = controller = Daemon("the controller", None, command, pipes=True)
        self.address, _, self.metrics_url = [controller.read_line().split()[-1] for _ in range(3)]

    def _usual_port(self) -> int:
        """Returns the usual port for the metrics, or 0 for any port if that one is taken."""
        try:
            socket.create_server(("127.0.0.1", USUAL_METRICS_PORT)).close()
        except OSError:
            self._warnings.add(
                f"port {USUAL_METRICS_PORT} is taken, so Quench's Prometheus config will not find "
                "this network; put the address of its metrics in that config"
            )
            return 0
        return USUAL_METRICS_PORT

    def is_current(self, described: Description) -> bool:
        return self.fabric_file.read_text() == described.text()

    def reload(self, described: Description) -> None:
        """Makes the controller take a new fabric. Use `await_devices` to wait for its effect."""
        before = self.fabric_file.read_text()
        self.fabric_file.write_text(described.text())
        command = ["fabric", "reload", "--json", "--timeout=100ms", "-m", "A change in Mininet"]
        try:
            # The command also fails for a device that is behind, such as a stopped switch.
            answer = run(None, quench(), *command, *self._flags(), output_suffices=True)
        except QuenchError as error:
            self.fabric_file.write_text(before)
            raise described.explain(error, self.fabric_file) from None
        for warning in json.loads(answer)["warnings"]:
            self._warnings.add(warning)

    def _flags(self) -> list[str]:
        return ["--controller", self._socket]

    def set_agents(self, hosts: dict[str, tuple[Node, Interface]]) -> list[Daemon]:
        """Runs an agent for each of the fabric's `hosts` and no other, and returns the new ones."""
        places = {name: (node, it.name, it.index) for name, (node, it) in hosts.items()}
        for name in [name for name, it in self.agents.items() if places.get(name) != it.place]:
            self.agents.pop(name).stop(cleanly=True)
        new = [name for name in places if name not in self.agents]
        for name in new:
            self.agents[name] = self._start_agent(name, places[name])
        return [self.agents[name].daemon for name in new]

    def _start_agent(self, name: str, place: tuple[Node, str, int]) -> Agent:
        node, interface, _ = place
        state = Path(tempfile.mkdtemp(prefix="agent-", dir=self.folder))
        relay = Relay(metrics := state / "metrics")
        flags = [f"--name={name}", "--interface", interface, "--cgroup", self._next_cgroup()]
        flags += ["--metrics", f"unix:{metrics}", "--advertise-metrics", relay.address]
        command = ["env", f"STATE_DIRECTORY={state}", quench(), "agent", *self._flags(), *flags]
        return Agent(place, Daemon(f"the agent of {name}", node, command), relay)

    def await_devices(self, switches: dict[str, Daemon], new: list[Daemon]) -> None:
        """Waits until every device that runs holds its revision. The `new` daemons must run."""
        daemons = switches | {name: agent.daemon for name, agent in self.agents.items()}
        deadline = time.monotonic() + CONFIRM_TIMEOUT_S
        while True:
            running = {name for name, daemon in daemons.items() if daemon.is_running()}
            for daemon in filter(None, [self._controller, *new]):
                daemon.check()
            status = json.loads(run(None, quench(), "status", "--json", *self._flags()))
            behind = [
                device
                for device in status["devices"]
                if device["name"] in running
                and not (device["connected"] and device["revision"] == device["wanted_revision"])
            ]
            if not behind:
                return
            if time.monotonic() > deadline:
                reasons = "".join(f"\n{device['name']}: {device['error']}" for device in behind)
                raise QuenchError(f"the policy is not in force:{reasons}", bad_input=False)
            time.sleep(0.05)

    def measure(self, span: str, *flags: str) -> str:
        where = ["--controller", self.address, "--fabric", str(self.fabric_file)]
        return run(None, quench(), "lab", "links", f"--duration={span}", *where, *flags)

    def stop(self) -> None:
        while self.agents:
            self.agents.popitem()[1].stop()
        if self._controller:
            self._controller.stop()
        shutil.rmtree(self.folder, ignore_errors=True)
