"""Real traffic through each switch: one unshaped flow, and the closed loops at rising rates."""

import json
import shutil
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rounds import interleaved, show

from harness import BMV2, Process, peers, quench, run, wait_for
from harness.lab import LOOPS, Lab, measure, missed_targets, scenario

MEGABITS = [100, 150, 200, 250, 300, 400, 500, 750, 1000, 1250, 1500, 2000]
IPERF = ["iperf3", "--client", "10.0.0.2", "--time", "2", "--json", "--congestion", "cubic"]
SERVER = ["iperf3", "--server", "--forceflush"]

# A scaling returns the profile of a closed loop for a rate in Mb/s.
Scaling = Callable[[str, int], str]


def megabits(printed: str) -> float:
    return float(json.loads(printed)["end"]["sum_received"]["bits_per_second"]) / 1e6


def through_switch(folder: Path, target: str) -> float:
    with Lab(scenario(folder, senders=1, rate=400_000, rtt=0), target) as lab:
        lab.exec("h2", *SERVER, "--one-off", "--daemon")
        wait_for(lambda: ":5201" in lab.exec("h2", "ss", "-ltn"), "iperf3")
        return megabits(lab.exec("h1", *IPERF))


def through_bridge(folder: Path) -> float:
    """Measures a Linux bridge between two namespaces, over veths that are set up as the lab's."""
    hosts = [Process(folder / f"h{n}.log", "unshare", "--net", *SERVER) for n in (1, 2)]
    inside = [["nsenter", "--net", "--target", host.child.pid] for host in hosts]
    offloads = [word for name in ("tso", "gso", "gro", "sg", "tx", "rx") for word in (name, "off")]
    run("ip", "link", "add", "name", "br0", "up", "type", "bridge")
    for n, (host, enter) in enumerate(zip(hosts, inside, strict=True), start=1):
        host.await_output("listening")
        peer = ["type", "veth", "peer", "eth0", "netns", host.child.pid]
        run("ip", "link", "add", f"port{n}", "up", "master", "br0", *peer)
        run("ethtool", "-K", f"port{n}", *offloads)
        run(*enter, "ethtool", "-K", "eth0", *offloads)
        run(*enter, "ip", "address", "add", f"10.0.0.{n}/24", "dev", "eth0")
        run(*enter, "ip", "link", "set", "eth0", "up")
    rate = megabits(run(*inside[0], *IPERF).stdout)
    for name in ("port1", "port2", "br0"):
        run("ip", "link", "delete", name)
    for host in hosts:
        host.stop()
    return rate


def with_defaults(loop: str, rate: int) -> str:
    """Returns the demo's profile, with K or Qeq scaled by the rate."""
    profile: str = LOOPS[loop][0]
    for size in (20, 22):
        profile = profile.replace(f" {size} pkt", f" {size * rate // 100} pkt")
    return profile


def with_constants(_loop: str, rate: int) -> str:
    """Scales QCN's constants too, so that a second has as many samples and cycles as the demo's."""
    point = f"qeq: {22 * rate // 100} pkt, base: {300 / rate:.3f}%"
    cycles = f"gd: 1/128, byte_cycle: {250 * rate} B, timer: 28 ms"
    steps = f"increase: {800 * rate} b/s, hyper_increase: {1600 * rate} b/s"
    return f"qcn: {{{point}}}, reaction: {{{cycles}, {steps}, min_rate: {12_500 * rate} b/s}}"


def misses_at(folder: Path, target: str, loop: str, scaled: Scaling, rate: int) -> bool:
    """Whether the demo misses a target at this rate, with a scaled buffer. A lab gets two tries."""
    profile, kind = scaled(loop, rate), LOOPS[loop][1]
    topology = f"{{kind: star, senders: 4, rate: {rate} Mb/s, rtt: 2 ms, buffer: {2 * rate} pkt}}"
    path = scenario(folder, profile, kind, seconds=(12, 6), topology=topology)
    if target == "simulator":
        return bool(
            missed_targets(loop, json.loads(quench("sim", path, "--json").stdout), rate / 100)
        )
    for _ in range(2):
        if not (missed := missed_targets(loop, measure(path, target), rate / 100)):
            return False
    print(f"  {loop} on {target} misses at {rate} Mb/s: {', '.join(missed)}", flush=True)
    return True


def targets() -> list[str]:
    if not shutil.which(BMV2):
        print(peers.MISSING["bmv2"])
    return ["bmv2"] * bool(shutil.which(BMV2)) + ["embedded"]


def unshaped(folder: Path) -> None:
    measurements = {target: partial(through_switch, folder, target) for target in targets()}
    measurements["Linux bridge"] = partial(through_bridge, folder)
    show("One TCP flow, in frames of the MTU", "Mb/s", interleaved(measurements))


def closed_loop(folder: Path, loop: str, scaled: Scaling) -> None:
    """Finds each switch's highest rate, among those at which the simulator meets the targets."""
    title = f"{loop} {scaled.__name__.replace('_', ' ')}"
    rates = [rate for rate in MEGABITS if not misses_at(folder, "simulator", loop, scaled, rate)]
    print(f"{title} holds its targets in the simulator at these Mb/s: {rates}", flush=True)
    fails = {target: partial(misses_at, folder, target, loop, scaled) for target in targets()}
    held = {name: [0, *rates][bisect_left(rates, True, key=it)] for name, it in fails.items()}
    ratio = f", ratio {held['embedded'] / held['bmv2']:.1f}" if held.get("bmv2") else ""
    print(f"{title} holds them up to these Mb/s: {held}{ratio}", flush=True)


def closed_loops(folder: Path) -> None:
    for loop in LOOPS:
        closed_loop(folder, loop, with_defaults)
    closed_loop(folder, "qcn-cubic", with_constants)
