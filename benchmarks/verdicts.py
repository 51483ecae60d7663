"""How often `policy check --strict` and `tune` agree with the simulator.

Each point is one port, whose flows start together. The grid has every policy at every point. The
random points take the policies in turn. The runs use a seed that neither command uses.
"""

import argparse
import json
import math
import os
import random
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle, product
from pathlib import Path
from time import monotonic
from typing import Any

from harness import QUENCH

SEED = 7
RANDOM_POINTS = 100
# An overload that lasts for this much CPU time has not drained by T, and counts as bad.
MAX_SECONDS = 40
ROCE_PACKET_BYTES = 1068
BUFFERS = {10: 1, 25: 1, 100: 4, 400: 8}
RAMP = "ecn: {min: 5 KB, max: 200 KB, probability: 1%}"
# Each algorithm has its default profile, and the transports that it slows.
POLICIES = {
    "qcn": ("qcn: {qeq: 22 pkt}", ("tcp", "udp", "roce")),
    "dcqcn": (f"{RAMP}, reaction: dcqcn", ("udp", "roce")),
    "dcqcn-nic": (f"{RAMP}, reaction: dcqcn-nic", ("roce",)),
    "dctcp": ("ecn: {k: 65 pkt}, sender: dctcp", ("tcp",)),
}


@dataclass(frozen=True)
class Point:
    gbps: int
    megabytes: float
    microseconds: int
    flows: int

    @property
    def port(self) -> str:
        return f"rate: {self.gbps} Gb/s, buffer: {self.megabytes} MB"

    @property
    def ranges(self) -> str:
        return f"rtt: {self.microseconds} us, flows: {self.flows}"


@dataclass
class Result:
    point: Point
    algorithm: str
    check_seconds: float
    # These have an outcome for each transport. `tuned` is None if `tune` declined.
    passes: list[bool]
    default: list[bool]
    tuned: list[bool] | None

    def goodness(self, *, passed: bool) -> list[bool]:
        return [
            good for passes, good in zip(self.passes, self.default, strict=True) if passes == passed
        ]


GRID = [
    Point(*port, *rest) for port in BUFFERS.items() for rest in product((8, 50, 200), (2, 20, 200))
]


def random_points(seed: int) -> list[Point]:
    """Draws each value evenly on a logarithmic scale, within the grid's ranges."""
    draws = random.Random(seed)

    def draw(low: float, high: float) -> float:
        return math.exp(draws.uniform(math.log(low), math.log(high)))

    return [
        Point(round(draw(10, 400)), round(draw(1, 8), 1), round(draw(8, 200)), round(draw(2, 200)))
        for _ in range(RANDOM_POINTS)
    ]


def quench(folder: Path, *arguments: str, seconds: int = 600) -> tuple[int, str]:
    """Gives the exit status and the output. The status is negative after `seconds` of CPU time."""
    command = ["prlimit", f"--cpu={seconds}", str(QUENCH), *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout


def is_good(folder: Path, point: Point, kind: str, qeq: float | None) -> bool:
    """Simulates the folder's policy."""
    settling = max(50_000, 1000 * point.microseconds)
    (folder / "scenario.yaml").write_text(f"""version: 1
topology: {{kind: star, senders: {point.flows}, {point.port}, {point.ranges}}}
policy: policy.yaml
traffic: {{kind: {kind}, from: senders, to: receiver}}
tcp: {{min_rto: 1 ms}}
warmup: {settling} us
duration: {2 * settling} us""")
    flags = ["--json", "--threads=1", f"--seed={SEED}"]
    status, printed = quench(folder, "sim", "scenario.yaml", *flags, seconds=MAX_SECONDS)
    assert status <= 0, f"{point} cannot be simulated"
    if status < 0:
        print(f"{point} is still overloaded by {kind} after {MAX_SECONDS} s", flush=True)
        return False
    run: Any = json.loads(printed)
    holds_queue = qeq is None or qeq / 2 <= run["queue_packets"]["mean"] <= 2 * qeq
    drops = run["drops"] + run["protection_drops"]
    return run["utilization"] >= 0.95 and drops == 0 and run["jain"] >= 0.9 and holds_queue


def write_fabric(folder: Path, point: Point, packet_bytes: int) -> None:
    """The buffer has as many frames as the simulated port's, whatever their size."""
    port = f"{{id: 1, rate: {point.gbps} Gb/s, buffer: {int(point.megabytes * 1e6 / 1500)} pkt}}"
    switch = f"{{name: s1, address: 's1:9559', target: embedded, ports: [{port}]}}"
    fabric = f"{{version: 1, packet_size: {packet_bytes} B, {point.ranges}, switches: [{switch}]}}"
    (folder / "fabric.yaml").write_text(fabric)


def check(folder: Path, point: Point, algorithm: str, kind: str) -> tuple[bool, float]:
    """Says whether the folder's policy passes, and how many seconds that took."""
    # QCN counts packets, so its fabric must state their size.
    write_fabric(folder, point, ROCE_PACKET_BYTES if (algorithm, kind) == ("qcn", "roce") else 1500)
    began = monotonic()
    status, _ = quench(folder, "policy", "check", "policy.yaml", "--fabric=fabric.yaml", "--strict")
    return status == 0, monotonic() - began


def measure(case: tuple[Point, str]) -> Result:
    point, algorithm = case
    profile, kinds = POLICIES[algorithm]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def judge(policy: str, threshold: float) -> list[bool]:
            (folder / "policy.yaml").write_text(policy)
            qeq = threshold if algorithm == "qcn" else None
            return [is_good(folder, point, kind, qeq) for kind in kinds]

        default = judge(
            f"{{version: 1, profiles: {{p: {{{profile}}}}}, apply: [{{profile: p}}]}}", 22
        )
        passes, seconds = zip(
            *(check(folder, point, algorithm, kind) for kind in kinds), strict=True
        )
        write_fabric(folder, point, 1500)
        _, printed = quench(
            folder, "tune", "--fabric=fabric.yaml", f"--algorithm={algorithm}", "--json"
        )
        answer, tuned = json.loads(printed), None
        if "binds" not in answer:
            tuned = judge(
                answer["policy"], float(answer["profiles"][0]["chosen"]["threshold"].split()[0])
            )
    result = Result(point, algorithm, max(seconds), list(passes), default, tuned)
    print(result, answer.get("binds", ""), flush=True)
    return result


def share(outcomes: Iterable[bool]) -> str:
    each = list(outcomes)
    return f"{sum(each)} of {len(each)} ({sum(each) / max(1, len(each)):.0%})"


COLUMNS: dict[str, Callable[[list[Result]], str]] = {
    "defaults good": lambda row: share(good for it in row for good in it.default),
    "passed and bad": lambda row: share(
        not good for it in row for good in it.goodness(passed=True)
    ),
    "refused and good": lambda row: share(good for it in row for good in it.goodness(passed=False)),
    "tuned and good": lambda row: share(good for it in row for good in it.tuned or []),
    "declined": lambda row: share(it.tuned is None for it in row),
    "longest check": lambda row: f"{max(it.check_seconds for it in row):.2f} s",
}


def report(title: str, cases: list[tuple[Point, str]]) -> None:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(measure, cases))
    rows = {name: [it for it in results if it.algorithm == name] for name in POLICIES}
    print(f"\n| {title} | {' | '.join(COLUMNS)} |")
    for name, row in (rows | {"all": results}).items():
        print(f"| {name} | {' | '.join(column(row) for column in COLUMNS.values())} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["grid", "random"])
    parser.add_argument("--draw", type=int, default=2, help="the seed of the random points")
    options = parser.parse_args()
    if options.only != "random":
        report("The grid", list(product(GRID, POLICIES)))
    if options.only != "grid":
        report("Random points", list(zip(random_points(options.draw), cycle(POLICIES))))
