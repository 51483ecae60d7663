"""Starts a Mininet topology under Quench, and gives you Mininet's prompt."""

import argparse
import os
import runpy
import signal
import sys

from mininet.cli import CLI
from mininet.log import output
from mininet.topo import Topo
from mininet.util import buildTopo

from .daemon import QuenchError
from .net import QuenchNet
from .scenario import ScenarioTopo


class Prompt(CLI):
    def do_measure(self, line: str) -> None:
        """Measure each switch port. Usage: measure [TIME], such as `measure 5 s`"""
        try:
            output(self.mn.report(line.strip() or "2 s"))
        except QuenchError as error:
            output(f"{error}\n")


def load(path: str, choice: str | None) -> Topo:
    """Reads a Python file as `mn --custom` does, and any other as a scenario."""
    if not path.endswith(".py"):
        if choice:
            raise QuenchError(f"{path} is read as a scenario, which has one topology; drop --topo")
        return ScenarioTopo(path)
    if not os.path.isfile(path):
        raise QuenchError(f"there is no file {path}; check the path")
    topos = runpy.run_path(path).get("topos")
    if not topos:
        raise QuenchError(f"{path} names no topology; add a line like `topos = {{'mine': Mine}}`")
    if (choice is None and len(topos) > 1) or (choice and choice.split(",")[0] not in topos):
        raise QuenchError(f"give --topo one of the topologies of {path}: {', '.join(topos)}")
    return buildTopo(topos, choice or next(iter(topos)))


def _run() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Example: sudo quench-mininet examples/leaf-spine.yaml"
    )
    parser.add_argument(
        "file", help="a scenario, or a Python file with `topos`, as for `mn --custom`"
    )
    parser.add_argument("--topo", metavar="NAME[,ARG...]", help="which one, if it has several")
    parser.add_argument("--policy", metavar="FILE", help="the first policy (default: a scenario's)")
    parser.add_argument("--switch", choices=["auto", "bmv2", "embedded"], default="auto")
    parser.add_argument("--rate", help="for links that have none (default: 100 Mb/s)")
    parser.add_argument("--buffer", help="for links that have none (default: 200 pkt)")
    parser.add_argument("--forwarding", choices=["bridged", "routed"], help="(default: bridged)")
    flags = parser.parse_args()

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    topo = load(flags.file, flags.topo)
    given = {key: vars(flags)[key] for key in ("rate", "buffer", "forwarding") if vars(flags)[key]}
    if given and isinstance(topo, ScenarioTopo):
        raise QuenchError(f"a scenario sets its own {' and '.join(given)}; change {flags.file}")
    net = QuenchNet(topo, flags.policy, flags.switch, **given)
    try:
        net.start()
        print(f"controller {net.controller_address}\nmetrics    {net.metrics_url}", flush=True)
        os.environ["QUENCH_CONTROLLER"] = net.controller_address
        Prompt(net)
    finally:
        net.stop()


def main() -> None:
    try:
        _run()
    except QuenchError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.status)
