"""Runs the same RoCE experiments in ns3-datacenter and in Quench, and prints their figures.

PEER is ns3-datacenter's `powertcp-evaluation-burst`. Its source has the two lines that connect
`QbbPfc` commented out, and they must be active for it to count pauses.
"""

import argparse
import bisect
import itertools
import json
import random
import statistics
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import QUENCH, ROOT

# A flow's source, destination, bytes and start in seconds.
Flow = tuple[int, int, int, float]

HOST_GBPS, START = 25, 0.001
SMALL, LARGE = 100_000, 1_000_000
# These are the values that HPCC's run.py gives at 25 Gb/s.
COMMON = {
    "PACKET_PAYLOAD_SIZE": 1000,
    "ENABLE_QCN": 1,
    "ALPHA_RESUME_INTERVAL": 1,
    "RATE_DECREASE_INTERVAL": 4,
    "CLAMP_TARGET_RATE": 0,
    "RP_TIMER": 300,
    "EWMA_GAIN": 1 / 256,
    "FAST_RECOVERY_TIMES": 1,
    "MIN_RATE": "1000Mb/s",
    "L2_CHUNK_SIZE": 4000,
    "L2_ACK_INTERVAL": 1,
    "GLOBAL_T": 1,
    "FAST_REACT": 1,
    "U_TARGET": 0.95,
    "MI_THRESH": 0,
    "MULTI_RATE": 0,
    "KMIN_MAP": "2 25000000000 100 100000000000 400",
    "KMAX_MAP": "2 25000000000 400 100000000000 1600",
    "PMAX_MAP": "2 25000000000 0.2 100000000000 0.2",
    "TOPOLOGY_FILE": "topology.txt",
    "FLOW_FILE": "flows.txt",
    "FCT_OUTPUT_FILE": "fct.txt",
    "PFC_OUTPUT_FILE": "pfc.txt",
}
CONTROLS = {
    "DCQCN": {"CC_MODE": 1, "RATE_AI": "5Mb/s", "RATE_HAI": "50Mb/s", "HAS_WIN": 0, "VAR_WIN": 0},
    "HPCC": {"CC_MODE": 3, "RATE_AI": "10Mb/s", "RATE_HAI": "10Mb/s", "HAS_WIN": 1, "VAR_WIN": 1},
    "TIMELY": {
        "CC_MODE": 7,
        "RATE_AI": "25Mb/s",
        "RATE_HAI": "125Mb/s",
        "HAS_WIN": 0,
        "VAR_WIN": 0,
    },
}


@dataclass
class Case:
    leaves: int
    spines: int
    hosts_per_leaf: int
    buffer_mib: int
    flows: list[Flow]
    seconds: float

    def topology(self) -> str:
        hosts, switches = self.leaves * self.hosts_per_leaf, self.leaves + self.spines
        leaves, spines = (
            range(hosts, hosts + self.leaves),
            range(hosts + self.leaves, hosts + switches),
        )
        links = [(host, hosts + host // self.hosts_per_leaf, HOST_GBPS) for host in range(hosts)]
        links += [(leaf, spine, 100) for leaf, spine in itertools.product(leaves, spines)]
        return "\n".join(
            [
                f"{hosts + switches} {switches} {self.leaves} {len(links)}",
                " ".join(map(str, [*leaves, *spines])),
                *(f"{near} {far} {gbps}Gbps 1us 0" for near, far, gbps in links),
                "",
            ]
        )

    def write(self, folder: Path, control: str) -> None:
        keys = COMMON | CONTROLS[control]
        keys |= {"BUFFER_SIZE": self.buffer_mib, "SIMULATOR_STOP_TIME": START + self.seconds}
        flows = sorted(self.flows, key=lambda flow: flow[3])
        rows = [f"{a} {b} 3 100 {size} {START + start:.9f}\n" for a, b, size, start in flows]
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "config.txt").write_text("".join(f"{key} {it}\n" for key, it in keys.items()))
        (folder / "topology.txt").write_text(self.topology())
        (folder / "flows.txt").write_text("".join([f"{len(rows)}\n", *rows]))


def web_search(hosts: int, load: float, seconds: float, seed: int) -> Iterator[Flow]:
    lines = (ROOT / "examples/workloads/web-search.txt").read_text().splitlines()
    points = [[float(word) for word in line.split()] for line in lines if line[0] != "#"]
    steps = list(itertools.pairwise(points))
    mean = sum((low[0] + high[0]) / 2 * (high[1] - low[1]) / 100 for low, high in steps)
    draws, now = random.Random(seed), 0.0
    while (now := now + draws.expovariate(load * hosts * HOST_GBPS * 1e9 / 8 / mean)) < seconds:
        percent = draws.uniform(0, 100)
        low, high = steps[bisect.bisect([point[1] for point in points], percent) - 1]
        size = low[0] + (high[0] - low[0]) * (percent - low[1]) / (high[1] - low[1])
        source, sink = draws.sample(range(hosts), 2)
        yield source, sink, max(1, int(size)), now


def bursts(hosts: int, senders: int, size: int, count: int, seed: int) -> Iterator[Flow]:
    """Gives `count` incasts, 4 ms apart, each to a host drawn at random."""
    draws = random.Random(seed)
    for burst in range(count):
        sink, *sources = draws.sample(range(hosts), senders + 1)
        yield from ((source, sink, size, burst * 0.004) for source in sources)


def cases(seed: int) -> dict[str, Case]:
    return {
        "incast": Case(1, 0, 17, 8, [(host, 16, 2_000_000, 0) for host in range(16)], 0.5),
        "web search, 30%": Case(4, 2, 8, 8, list(web_search(32, 0.3, 0.12, seed)), 1),
        "web search, 60%": Case(4, 2, 8, 8, list(web_search(32, 0.6, 0.08, seed)), 1),
        "heavy PFC": Case(4, 2, 16, 1, list(bursts(64, 60, 200_000, 8, seed)), 0.5),
    }


def figures(folder: Path) -> dict[str, float]:
    """Reads `fct.txt` and `pfc.txt`, as the scripts of HPCC's authors do."""
    lines = (folder / "fct.txt").read_text().splitlines()
    rows = [[int(word) for word in line.split()[4:]] for line in lines]
    found: dict[str, float] = {
        "flows": len(rows),
        "last, ms": max(start + took for _, start, took, _ in rows) / 1e6 - START * 1e3,
    }
    slowdowns = [(size, max(1, took / ideal)) for size, _, took, ideal in rows]
    for name, low, high in [("small", 0, SMALL), ("large", LARGE, 1e18), ("all", 0, 1e18)]:
        if values := sorted(slowdown for size, slowdown in slowdowns if low < size <= high):
            found[f"mean, {name}"] = statistics.fmean(values)
            found[f"p99, {name}"] = values[int(0.99 * len(values))]
    pauses = (folder / "pfc.txt").read_text().splitlines()
    return found | {"pauses": sum(line.endswith(" 1") for line in pauses)}


def timed(folder: Path, *command: str | Path) -> float:
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def flags(control: str) -> list[str]:
    mode, window = CONTROLS[control]["CC_MODE"], CONTROLS[control]["HAS_WIN"]
    return ["--conf=config.txt", "--wien=false", f"--algorithm={mode}", f"--windowCheck={window}"]


def run_peer(peer: Path, folder: Path, control: str) -> dict[str, float]:
    """The peer is slow and always gives the same result, so that is kept in `folder`."""
    saved = folder / "peer.json"
    if not saved.exists():
        seconds = timed(folder, peer, *flags(control))
        saved.write_text(json.dumps(figures(folder) | {"seconds": seconds}))
    return dict(json.loads(saved.read_text()))


def run_quench(folder: Path) -> dict[str, float]:
    timed(folder, QUENCH, "import", "hpcc", "config.txt", "--out", "quench")
    seconds = timed(folder, QUENCH, "sim", "quench/scenario.yaml", "--out", "quench/run")
    return figures(folder / "quench/run") | {"seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", metavar="PEER", type=Path)
    parser.add_argument("--out", type=Path, default=ROOT / "target/rdma-peer")
    parser.add_argument("--seed", type=int, default=1, help="of the flows")
    parser.add_argument("--only", default="", help="run the cases whose titles have this")
    arguments = parser.parse_args()
    for (name, case), control in itertools.product(cases(arguments.seed).items(), CONTROLS):
        title = f"{name}, {control}"
        if arguments.only not in title:
            continue
        folder = arguments.out / "-".join([*title.replace(",", "").split(), str(arguments.seed)])
        case.write(folder, control)
        theirs, ours = run_peer(arguments.peer.resolve(), folder, control), run_quench(folder)
        print(f"{title}: the peer, Quench, and their ratio", flush=True)
        for key, value in theirs.items():
            ratio = f"{ours[key] / value:8.2f}" if value else ""
            print(f"  {key:12}{value:10.2f}{ours[key]:10.2f}{ratio}", flush=True)


if __name__ == "__main__":
    main()
