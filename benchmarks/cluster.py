"""How the simulator's cost grows with the fabric, and what a second thread gains."""

from functools import partial
from pathlib import Path

from rounds import interleaved, show
from simulators import SLOW_ROUNDS
from timing import show_runs, timed

from harness import QUENCH, ROOT

FAT_TREE = [QUENCH, "sim", ROOT / "examples/fat-tree.yaml", "--json"]


def mean_hops(k: int) -> float:
    """Gives the mean number of switches between two hosts of a fat tree."""
    rack, pod, hosts = k // 2, k * k // 4, k**3 // 4
    return (rack - 1 + 3 * (pod - rack) + 5 * (hosts - pod)) / (hosts - 1)


def hop() -> None:
    """Measures fat trees at half load, each with about as many frames."""
    sizes = {4: 32_000, 8: 4000, 16: 1000}
    commands = {
        k: [*FAT_TREE, "--threads=1", f"--set=topology.k={k}", f"--set=duration={duration}us"]
        for k, duration in sizes.items()
    }
    runs = interleaved({str(k): partial(timed, it) for k, it in commands.items()}, SLOW_ROUNDS)
    costs = {
        f"{k**3 // 4:,} hosts": [
            1e9 * one.seconds / one.result["frames"]["sent"] / mean_hops(k) for one in runs[str(k)]
        ]
        for k in sizes
    }
    show("One hop in a fat tree", "ns", costs)


def threads() -> None:
    command = [*FAT_TREE, "--set=duration=1ms"]
    runs = interleaved(
        {f"--threads {n}": partial(timed, [*command, f"--threads={n}"]) for n in (2, 1)},
        SLOW_ROUNDS,
    )
    assert len({one.output for each in runs.values() for one in each}) == 1, "the results differ"
    show_runs("A fat tree of 1,024 hosts", runs)


def set_up(folder: Path) -> None:
    """Runs one short flow on 2,160 ports, and on the 27,440 ports of 980 switches."""
    (path := folder / "set-up.yaml").write_text("""version: 1
topology: {kind: fat-tree, k: 12, rate: 100 Gb/s, link_delay: 1 us, buffer: 1 MB}
policy: {profiles: {p: {qcn: {qeq: 22 pkt}}}, apply: [{profile: p}]}
traffic: {kind: tcp, from: h1, to: receiver, size: 10 KB}
duration: 1 ms""")
    command = [QUENCH, "sim", path, "--json", "--threads=1"]
    runs = {
        f"{5 * k * k // 4} switches": partial(timed, [*command, f"--set=topology.k={k}"])
        for k in (12, 28)
    }
    show_runs("The set-up", interleaved(runs))


def largest(folder: Path) -> None:
    """Runs a permutation of 2 MB on 8,192 hosts."""
    (path := folder / "largest.yaml").write_text("""version: 1
topology: {kind: fat-tree, k: 32, rate: 100 Gb/s, link_delay: 1 us, shared_buffer: {size: 32 MiB},
           packet_size: 4200 B}
workloads: {kind: roce, dscp: 26, collective: permutation, size: 2 MB}
duration: 20 ms""")
    (folder / "qcn.yaml").write_text("""version: 1
profiles: {p: {queue: {id: 3, lossless: true}, qcn: {qeq: 22 pkt}}}
apply: [{profile: p, dscp: 26}]""")
    policies = {"DCQCN": ROOT / "examples/policies/roce.yaml", "QCN": folder / "qcn.yaml"}
    command = [QUENCH, "sim", path, "--json"]
    runs = interleaved(
        {name: partial(timed, [*command, f"--set=policy={it}"]) for name, it in policies.items()}, 1
    )
    assert all(each[0].result["collectives"][0]["unfinished"] == 0 for each in runs.values())
    show_runs("A permutation on 8,192 hosts", runs)


def main(folder: Path) -> None:
    hop()
    threads()
    set_up(folder)
    largest(folder)
