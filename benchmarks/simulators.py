"""The simulator beside its peers, each on one thread and with the same topology and flows."""

import os
import random
import re
from functools import partial
from pathlib import Path

import rdma_peer
from rounds import interleaved
from timing import show_runs, timed

from harness import QUENCH, peers, run

SETTINGS = {
    "A star of 10 senders": peers.Setting(10),
    "A leaf-spine of 16": peers.Setting(16, leaves=4, spines=2),
}
# The peers of these comparisons take up to a minute for each round.
SLOW_ROUNDS = 3
UET_PAYLOAD = 4086
# The leaves, the spines, the hosts of a leaf, the seconds in which flows begin, and the rounds.
WEB_SEARCH = ((4, 2, 8, 0.12, SLOW_ROUNDS), (20, 4, 16, 0.012, 1))


def check_frames(ours: int, theirs: float) -> None:
    print(f"\nQuench sent {ours:,} frames, and the peer {theirs:,.0f}.")
    assert abs(ours / theirs - 1) <= 0.25, "the work differs"


def one_port(folder: Path) -> None:
    """Compares DCTCP with ns-3 and htsim. All three have 1,448 B of payload in a packet."""
    programs = {name: peers.built(name) for name in ("ns3", "htsim")}
    for name in [name for name, program in programs.items() if not program]:
        print(peers.MISSING[name])
    for title, setting in SETTINGS.items():
        commands = {"quench": setting.for_quench(folder)}
        commands |= {name: setting.for_peer(path) for name, path in programs.items() if path}
        runs = interleaved({name: partial(timed, command) for name, command in commands.items()})
        goodputs = {name: peers.figures(each[0].result)["goodput"] for name, each in runs.items()}
        assert max(goodputs.values()) < 1.02 * min(goodputs.values()), goodputs
        if "htsim" in runs:
            # htsim acknowledges each packet, and Quench every second one.
            packets = goodputs["htsim"] * setting.duration / 8 / 1448
            check_frames(runs["quench"][0].result["frames"]["sent"], 2 * packets)
        show_runs(title, runs)


def web_search(folder: Path) -> None:
    """Compares RoCE under DCQCN and PFC with ns3-datacenter. Both have 1,000 B in a packet."""
    if not (peer := os.environ.get("NS3_DATACENTER")):
        print("ns3-datacenter is missing: set NS3_DATACENTER to its powertcp-evaluation-burst")
        return
    for leaves, spines, racked, seconds, rounds in WEB_SEARCH:
        hosts = leaves * racked
        flows = list(rdma_peer.web_search(hosts, 0.3, seconds, seed=1))
        case = rdma_peer.Case(leaves, spines, racked, 8, flows, seconds + 0.15)
        case.write(own := folder / f"web-search-{hosts}", "DCQCN")
        run(QUENCH, "import", "hpcc", own / "config.txt", "--out", own / "quench")
        commands: dict[str, list[str | Path]] = {
            "quench": [QUENCH, "sim", own / "quench/scenario.yaml", "--threads=1", "--json"],
            "ns3-datacenter": [peer, *rdma_peer.flags("DCQCN")],
        }
        runs = interleaved({name: partial(timed, it, own) for name, it in commands.items()}, rounds)
        result = runs["quench"][0].result
        finished = result["all_completions"]["flows"] - result["all_completions"]["unfinished"]
        assert finished == rdma_peer.figures(own)["flows"] == len(flows), "some flows are left"
        check_frames(result["frames"]["sent"], sum(2 * -(-flow[2] // 1000) for flow in flows))
        show_runs(f"Web search on {hosts} hosts", runs)


def permutation(folder: Path, hosts: int, size: int) -> Path:
    """Writes htsim's matrix of a random permutation, and imports it into the returned folder."""
    order, own = random.Random(1).sample(range(hosts), hosts), folder / f"permutation-{hosts}"
    rows = [f"{order[at - 1]}->{to} id {at + 1} start 0 size {size}" for at, to in enumerate(order)]
    own.mkdir(exist_ok=True)
    (own / "flows.cm").write_text("\n".join([f"Nodes {hosts}", f"Connections {hosts}", *rows, ""]))
    run(QUENCH, "import", "htsim", own / "flows.cm", "--out", own)
    return own


def fat_tree(folder: Path) -> None:
    """Compares DCTCP with uet-htsim's NSCC, on a permutation of 2 MB among 1,024 hosts."""
    if not (peer := os.environ.get("UET_HTSIM")):
        print("uet-htsim is missing: set UET_HTSIM to its htsim_uec")
        return
    own = permutation(folder, 1024, 2_000_000)
    nscc = ["-sender_cc_only", "-sender_cc_algo", "nscc"]
    commands = {
        "quench": [QUENCH, "sim", "scenario.yaml", "--threads=1", "--json"],
        "uet-htsim": [peer, "-tm", "flows.cm", "-end", "1000", *nscc],
    }
    runs = interleaved(
        {name: partial(timed, it, own) for name, it in commands.items()}, SLOW_ROUNDS
    )
    result, printed = runs["quench"][0].result, runs["uet-htsim"][0].output
    assert [flow["bytes"] for flow in result["flows"]] == [2_000_000] * 1024
    counts = dict(re.findall(r"(New|Rtx|ACKs|NACKs): (\d+)", printed))
    assert int(counts["New"]) == 1024 * -(-2_000_000 // UET_PAYLOAD), "the MTUs differ"
    assert printed.count(" finished at ") == 1024, "some flows are left"
    check_frames(result["frames"]["sent"], sum(map(int, counts.values())))
    show_runs("A permutation on 1,024 hosts", runs)


def main(folder: Path) -> None:
    one_port(folder)
    web_search(folder)
    fat_tree(folder)
