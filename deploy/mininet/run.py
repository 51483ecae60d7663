#!/usr/bin/python3
"""Starts a Mininet topology under Quench, and gives you Mininet's prompt."""

import argparse
import os
import runpy
import signal
import sys

from mininet.cli import CLI
from mininet.topo import Topo
from mininet.util import buildTopo

from quench_mininet import QuenchError, QuenchNet


def load(path: str, choice: str | None) -> Topo:
    """Reads a file as `mn --custom` does."""
    if not os.path.isfile(path):
        raise QuenchError(f"there is no file {path}")
    topos = runpy.run_path(path).get("topos")
    if not topos:
        raise QuenchError(f"{path} names no topology; add a line like `topos = {{'mine': Mine}}`")
    if (choice is None and len(topos) > 1) or (choice and choice.split(",")[0] not in topos):
        raise QuenchError(f"give --topo one of the topologies of {path}: {', '.join(topos)}")
    return buildTopo(topos, choice or next(iter(topos)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a Python file with `topos`, as for `mn --custom`")
    parser.add_argument("--topo", metavar="NAME[,ARG...]", help="which one, if it has several")
    parser.add_argument("--policy", metavar="FILE", help="the first policy (default: tail drop)")
    parser.add_argument("--switch", choices=["auto", "bmv2", "embedded"], default="auto")
    parser.add_argument("--rate", default="100 Mb/s", help="for links that have none")
    parser.add_argument("--buffer", default="200 pkt", help="for links that have none")
    flags = parser.parse_args()

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    topo = load(flags.file, flags.topo)
    net = QuenchNet(topo, flags.policy, flags.switch, flags.rate, flags.buffer)
    try:
        net.start()
        print(f"controller {net.controller_address}\nmetrics    {net.metrics_url}", flush=True)
        os.environ["QUENCH_CONTROLLER"] = net.controller_address
        CLI(net)
    finally:
        net.stop()


if __name__ == "__main__":
    try:
        main()
    except QuenchError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.status)
