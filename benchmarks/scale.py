"""The controller on a large fabric: its CPU beside a finsy script's, and how it grows.

Each switch is an embedded one with 64 ports and no traffic, and has ten hosts.
"""

import argparse
import ctypes
import json
import os
import re
import resource
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import QUENCH, ROOT, fetch, isolate, run, wait_for
from harness.api import channel, generated
from harness.fleet import Fleet, ecn_policy
from harness.lab import policy
from harness.p4runtime import thresholds

PORTS, HOSTS_PER_SWITCH, CHANGES = 64, 10, 5
AGENTS = Path(QUENCH).with_name("examples") / "agents"
PEER = [ROOT / ".venv/finsy/bin/python", ROOT / "benchmarks/finsy_peer.py"]
# This policy has a sender and a reaction, so a change to it reaches every host too.
FULL = policy("ecn: {k: SIZE}, qcn: {qeq: SIZE}, sender: dctcp")


@dataclass
class Cost:
    """The CPU time and the elapsed time of one change, in seconds."""

    cpu: float
    wall: float


def cpu_seconds(daemon: Any) -> float:
    clock = ctypes.c_int()
    ctypes.CDLL(None).clock_getcpuclockid(daemon.process.child.pid, ctypes.byref(clock))
    return time.clock_gettime(clock.value)


def peak_mib(daemon: Any) -> float:
    status = Path(f"/proc/{daemon.process.child.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024


def write_fabric(fleet: Any, size: int) -> None:
    switches = []
    hosts: list[dict[str, object]] = []
    for described in fleet.switch_entries[:size]:
        ports = [{"id": n + 1, "rate": "100 Gb/s", "buffer": "200 pkt"} for n in range(PORTS)]
        for port in ports[:HOSTS_PER_SWITCH]:
            port["peer"] = f"h{len(hosts) + 1}"
            hosts.append({"name": port["peer"], "mac": (2 << 40 | len(hosts)).to_bytes(6).hex(":")})
        switches.append(described | {"ports": ports})
    fabric = {"version": 1, "rtt": "20 us", "switches": switches, "hosts": hosts}
    fleet.fabric.write_text(json.dumps(fabric))


def changes(controller: Any, policies: list[str], absent: int) -> Cost:
    """Applies each policy, and returns the median cost.

    The first policy inserts the entries, and is not counted. `absent` devices never confirm.
    """
    v1, cpu, wall = generated(), [], []
    with channel(controller.address) as link:
        for text in policies:
            request = v1.ApplyPolicyRequest(text=text, timeout_ms=600_000)
            before, began = cpu_seconds(controller), time.monotonic()
            answer = v1.ControllerStub(link).ApplyPolicy(request)
            wall.append(time.monotonic() - began)
            cpu.append(cpu_seconds(controller) - before)
            assert answer.changed
            assert len(answer.unconfirmed) == absent
    return Cost(statistics.median(cpu[1:]), statistics.median(wall[1:]))


def start(fleet: Any, size: int) -> Any:
    write_fabric(fleet, size)
    controller = fleet.controller("--state", tempfile.mkdtemp(dir=fleet.folder))
    await_all(controller, size * HOSTS_PER_SWITCH)
    return controller


def await_all(controller: Any, absent: int) -> None:
    def settled() -> bool:
        time.sleep(1)
        return sum(not device["revision"] for device in controller.devices().values()) == absent

    wait_for(settled, "the devices", timeout=900)


def against_finsy(fleet: Any, size: int) -> None:
    controller = start(fleet, size)
    sample = fleet.switch_entries[:: max(size // 20, 1)]
    values = range(10, 11 + CHANGES)
    ours = changes(controller, [ecn_policy(k) for k in values], size * HOSTS_PER_SWITCH)
    controller.stop()
    assert all(thresholds(switch["address"]) == {values[-1]} for switch in sample)
    values = range(30, 31 + CHANGES)
    # The harness's setting would deny finsy the fast protobuf.
    plain = {name: value for name, value in os.environ.items() if "PROTOCOL_BUFFERS" not in name}
    output = run(*PEER, fleet.fabric, *values, env=plain)
    theirs = statistics.median(float(line) for line in output.stdout.split()[1:])
    assert all(thresholds(switch["address"]) == {values[-1]} for switch in sample)
    print(
        f"One change to {size} switches: Quench {ours.cpu:.2f} s of CPU ({ours.wall:.2f} s in all),"
        f" finsy {theirs:.2f} s of CPU, ratio {ours.cpu / theirs:.3f}"
    )


def with_agents(fleet: Any, size: int) -> list[float]:
    controller = start(fleet, size)
    agents = fleet.run("agents", AGENTS, controller.address, size * HOSTS_PER_SWITCH)
    await_all(controller, 0)
    cost = changes(
        controller, [FULL.replace("SIZE", f"{k} pkt") for k in range(10, 11 + CHANGES)], 0
    )
    began = time.monotonic()
    page = fetch(f"http://{controller.metrics_address}/metrics", timeout=600)
    scrape, before = time.monotonic() - began, cpu_seconds(controller)
    time.sleep(30)
    idle, memory = (cpu_seconds(controller) - before) / 30, peak_mib(controller)
    agents.stop()
    controller.stop()
    print(
        f"{size} switches and {size * HOSTS_PER_SWITCH} agents: one change {cost.wall:.2f} s and"
        f" {cost.cpu:.2f} s of CPU, peak {memory:.0f} MiB, {idle:.0%} of a core at rest,"
        f" a scrape of {len(page) / 1e6:.0f} MB in {scrape:.1f} s"
    )
    return [cost.wall, cost.cpu, memory]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, default=1000)
    size = parser.parse_args().switches
    isolate()
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        for _ in range(size):
            fleet.add_switch()
        against_finsy(fleet, size)
        tenth, whole = with_agents(fleet, size // 10), with_agents(fleet, size)
        ratios = [big / small for big, small in zip(whole, tenth, strict=True)]
        print("Against a tenth: time {:.1f}, CPU {:.1f}, memory {:.1f} times".format(*ratios))


if __name__ == "__main__":
    main()
