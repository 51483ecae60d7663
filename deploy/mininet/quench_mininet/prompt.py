"""Starts a Mininet topology under Quench, and gives you Mininet's prompt."""

import argparse
import os
import runpy
import signal
import sys
import traceback

from mininet.cli import CLI
from mininet.log import error, output
from mininet.topo import Topo
from mininet.util import buildTopo

from .errors import QuenchError, blame
from .net import QuenchNet
from .p4_topo import P4Topo, is_p4_topology
from .scenario import ScenarioTopo


class Prompt(CLI):
    def onecmd(self, line: str) -> object:
        """An error ends only its own command, and Quench follows what each command has changed."""
        try:
            should_stop = super().onecmd(line)
        except QuenchError as refusal:
            error(f"error: {refusal}\n")
            return False
        self.mn.follow_commands(self.mn.values())
        return should_stop

    def do_measure(self, line: str) -> None:
        """Measure each switch port. Usage: measure [TIME], such as `measure 5 s`"""
        output(self.mn.report(line.strip() or "2 s"))


def interact(net: QuenchNet) -> None:
    if sys.stdin.isatty():
        Prompt(net)
        return
    # Mininet passes its input on to the command that a node is running. From a file, that input is
    # the commands that come next, so the nodes get a pipe to which nothing is written instead.
    reading, writing = os.pipe()
    with open(reading) as silent, open(writing, "w"):
        Prompt(net, stdin=silent)


def load(path: str, choice: str | None) -> Topo:
    """Reads a Python file as `mn --custom` does, and any other as a P4 topology or a scenario."""
    if not path.endswith(".py"):
        if choice:
            raise QuenchError(f"{path} has only one topology; drop --topo")
        return P4Topo(path) if is_p4_topology(path) else ScenarioTopo(path)
    if not os.path.isfile(path):
        raise QuenchError(f"there is no file {path}; check the path")
    try:
        return _run_python(path, choice)
    except QuenchError:
        raise
    except Exception as failure:
        frames = traceback.extract_tb(failure.__traceback__)
        lines = [f":{frame.lineno}" for frame in frames if frame.filename == path]
        with blame(path + "".join(lines[-1:])):
            raise QuenchError(f"{type(failure).__name__}: {failure}") from failure


def _run_python(path: str, choice: str | None) -> Topo:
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
        "file",
        help="a Python file with `topos`, as for `mn --custom`; a scenario; the topology.json of "
        "the P4 tutorials; or the p4app.json of p4-utils",
    )
    parser.add_argument("--topo", metavar="NAME[,ARG...]", help="which one, if it has several")
    parser.add_argument("--policy", metavar="FILE", help="the first policy (default: a scenario's)")
    parser.add_argument("--switch", choices=["auto", "bmv2", "embedded"], default="auto")
    parser.add_argument("--rate", help="for links that have none (default: 100 Mb/s)")
    parser.add_argument("--buffer", help="for links that have none (default: 200 pkt)")
    parser.add_argument(
        "--forwarding",
        choices=["bridged", "routed"],
        help="(default: bridged, or routed for a JSON topology with several subnets)",
    )
    parser.add_argument(
        "--metrics-port",
        type=int,
        metavar="PORT",
        help="the port of 127.0.0.1 for the metrics (default: 9561, or any if that is taken)",
    )
    flags = parser.parse_args()

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    topo = load(flags.file, flags.topo)
    given = {key: vars(flags)[key] for key in ("rate", "buffer", "forwarding") if vars(flags)[key]}
    if given and isinstance(topo, ScenarioTopo):
        raise QuenchError(f"a scenario sets its own {' and '.join(given)}; change {flags.file}")
    if isinstance(topo, P4Topo):
        given.setdefault("forwarding", topo.forwarding)
    net = QuenchNet(topo, flags.policy, flags.switch, metrics_port=flags.metrics_port, **given)
    try:
        net.start()
        print(f"controller {net.controller_address}\nmetrics    {net.metrics_url}", flush=True)
        os.environ["QUENCH_CONTROLLER"] = net.controller_address
        interact(net)
    finally:
        net.stop()


def main() -> None:
    try:
        _run()
    except QuenchError as refusal:
        print(f"error: {refusal}", file=sys.stderr)
        sys.exit(refusal.status)
