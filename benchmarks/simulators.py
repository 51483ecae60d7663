"""The simulator beside ns-3 and htsim, on one thread, and how its cost grows."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from rounds import interleaved, show

from harness import QUENCH, ROOT, peers, run

SETTINGS = {
    "A star of 10 senders": peers.Setting(10),
    "A leaf-spine of 16": peers.Setting(16, leaves=4, spines=2),
}


@dataclass
class Run:
    seconds: float
    megabytes: float
    result: Any


def timed(command: list[Any]) -> Run:
    # A child of this process would count Python's memory as its own.
    began, done = monotonic(), run("/usr/bin/time", "--format=%M", *command)
    seconds, printed = monotonic() - began, done.stdout[done.stdout.index("{") :]
    return Run(seconds, int(done.stderr.split()[-1]) * 1024 / 1e6, json.loads(printed))


def beside_peers(folder: Path) -> None:
    programs = {name: peers.built(name) for name in ("ns3", "htsim")}
    for name in [name for name, program in programs.items() if not program]:
        print(peers.MISSING[name])
    for title, setting in SETTINGS.items():
        commands = {"quench": setting.for_quench(folder)}
        commands |= {name: setting.for_peer(path) for name, path in programs.items() if path}
        runs = interleaved({name: partial(timed, command) for name, command in commands.items()})
        goodputs = [peers.figures(each[0].result)["goodput"] for each in runs.values()]
        assert max(goodputs) < 1.02 * min(goodputs), f"the work differs: {goodputs}"
        show(title, "s", {name: [one.seconds for one in each] for name, each in runs.items()})
        show(title, "MB", {name: [one.megabytes for one in each] for name, each in runs.items()})


def growth() -> None:
    """Measures fat trees of three sizes at half load, each with about as many frames."""
    measurements = {}
    for k, duration in ((4, 8000), (8, 1000), (18, 100)):
        edits = ["--set", f"topology.k={k}", "--set", f"duration={duration}us", "--json"]
        measurements[f"{k**3 // 4:,} hosts"] = partial(
            timed, [QUENCH, "sim", ROOT / "examples/fat-tree.yaml", *edits]
        )
    runs = interleaved(measurements, rounds=3)
    costs = {
        name: [1e9 * one.seconds / one.result["frames"]["sent"] for one in each]
        for name, each in runs.items()
    }
    show("A fat tree", "ns a frame, from its source to its sink", costs)


def main(folder: Path) -> None:
    beside_peers(folder)
    growth()
