"""Measures Quench beside each peer that is installed. The manual has the figures."""

import argparse
import runpy
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import cluster
import forwarding
import pipeline
import simulators

import sonic
from harness import isolate


def script(name: str) -> Callable[[Path], object]:
    return lambda _: runpy.run_path(str(Path(__file__).with_name(name)), run_name="__main__")


PARTS = {
    "pipeline": pipeline.main,
    "simulators": simulators.main,
    "cluster": cluster.main,
    "unshaped": forwarding.unshaped,
    "closed-loops": forwarding.closed_loops,
    "controller": script("scale.py"),
    "startup": script("startup.py"),
    "agent": script("agent.py"),
    "models": script("analysis.py"),
    "review": script("review.py"),
    "verdicts": script("verdicts.py"),
    "sonic": sonic.main,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    del sys.argv[1:]
    isolate()
    for name in chosen:
        print(f"\n# {name}: medians, with the least and the greatest", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
