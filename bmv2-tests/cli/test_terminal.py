"""Commands on a terminal, in a pipe, and under Ctrl-C."""

import json
import os
import signal

import pytest

from harness import QUENCH, Process, quench, run, wait_for
from harness.files import tree
from harness.fleet import ecn_policy
from harness.lab import DCTCP, scenario
from harness.terminal import Terminal

pytestmark = pytest.mark.quiet


@pytest.mark.parametrize(("variables", "has_style"), [({}, True), ({"NO_COLOR": "1"}, False)])
def test_no_color_is_respected(variables, has_style):
    with Terminal(QUENCH, "sim", "--bogus", **variables) as terminal:
        assert ("\x1b[" in terminal.read_until("For more information")) == has_style


def test_an_interrupted_simulation_leaves_an_earlier_result_whole(tmp_path):
    path, out = scenario(tmp_path, DCTCP, seconds=(3000, 0)), tmp_path / "out"
    command = ["sim", path, "--out", out, "--capture", f"s1:1={out}/h1.pcap"]
    quench(*command, "--set", "duration=10ms")
    earlier = tree(tmp_path)
    with Terminal(QUENCH, *command) as terminal:
        terminal.read_until("of 3000 s|of 50 min")
        terminal.type("\x03")
        terminal.read_until("error: interrupted: there is no result")
        assert terminal.child.wait() == 1
    assert tree(tmp_path) == earlier


def test_an_interrupted_sweep_goes_on_where_it_was(tmp_path):
    sweep = ["sweep", scenario(tmp_path, seconds=(1, 0)), "--out", tmp_path, "--jobs", 1]
    running = Process(tmp_path / "log", QUENCH, *sweep, "--seeds", 5000)
    wait_for(lambda: len(list(tmp_path.glob("runs/*.json"))) >= 2, "two runs")
    running.child.send_signal(signal.SIGINT)
    assert running.child.wait() == 1
    running.await_output("the same command goes on")
    assert "0 of 2 runs to make" in quench(*sweep, "--seeds", 2).stderr


def test_an_interrupted_apply_says_that_the_rollout_goes_on(fleet):
    controller = fleet.start(1)
    (path := fleet.folder / "next.yaml").write_text(ecn_policy(9))
    flags = ["--controller", controller.address, "--canary", "s1", "--soak", "1 h"]
    with Terminal(QUENCH, "policy", "apply", path, *flags) as terminal:
        terminal.read_until("The rollout of revision 2")
        terminal.type("\x03")
        terminal.read_until("the rollout goes on")
    assert controller.json("status")["rollout"]["state"] == "running"


@pytest.mark.parametrize("key", ["q", "\x03"])
def test_top_outlasts_a_restart_and_gives_the_terminal_back(fleet, key):
    controller = fleet.start(1)
    with Terminal(
        QUENCH, "top", "--controller", controller.address, "--interval=100ms"
    ) as terminal:
        terminal.read_until(r"s1:1 +h1")
        assert not terminal.echoes()
        controller.stop()
        terminal.read_until("Trying again")
        controller.start()
        terminal.read_until(r"s1:1 +h1")
        terminal.type(key)
        terminal.read_until(r"\x1b\[\?1049l")
        assert (terminal.child.wait(), terminal.echoes()) == (0, True)


def test_top_ends_with_its_reader_and_names_a_dead_switch(fleet):
    controller = fleet.start(2)
    fleet.switches[1].stop()
    controller.await_switches(1, 0)
    script = 'set -o pipefail; "$0" top --interval 100ms --json-lines | head -1'
    environment = os.environ | {"QUENCH_CONTROLLER": controller.address}
    reading = json.loads(run("bash", "-c", script, QUENCH, env=environment).stdout)
    assert ({port["port"][:2] for port in reading["ports"]}, reading["silent"]) == ({"s1"}, ["s2"])
    assert "\x1b" not in controller.cli("top", "--interval", "100ms").stdout


def test_a_failed_system_call_says_what_to_do(fleet):
    taken = fleet.start(1).address
    said = quench("controller", "--fabric", fleet.fabric, "--listen", taken, status=1).stderr
    assert "fix: stop what listens there" in said
