"""Diff, apply, history, rollback, status and a change of the fabric, from the command line."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from harness.api import Agent, rpc_error
from harness.fleet import ecn_policy

BEFORE = """# The first one.
version: 1
profiles:
  low: {ecn: {k: 30 KB}, sender: {algorithm: dctcp}}
apply:
- {profile: low}
"""
AFTER = """version: 1
profiles:
  low: {ecn: {k: 2 ms}, sender: {algorithm: dctcp, g: 1/8}}
  disk: {qcn: {qeq: 22 pkt, sampling: 5%}}
apply:
- {profile: low}
- {profile: disk, switch: s2, ports: [2], dscp: [26]}
"""


def test_diff_speaks_of_ports_in_the_units_of_the_file_and_changes_nothing(fleet):
    controller = fleet.start(2)
    controller.apply(BEFORE)
    (path := fleet.folder / "after.yaml").write_text(AFTER)
    shown = controller.cli("policy", "diff", path).stdout
    # In 2 ms, 100 Mb/s carry 25,000 B, which is 16 frames of 1514 B. 1 Gb/s carries 165.
    for part in (
        "s1 ports 1-3, DSCP all\n  ~ ecn.k: 30 KB (20 pkt) -> 2 ms (16 pkt)\n\n",
        "s1,s2 port 4, DSCP all\n  ~ ecn.k: 30 KB (20 pkt) -> 2 ms (165 pkt)\n\n",
        "s2 ports 1,3, DSCP all\n",
        "s2 port 2, DSCP all but 26\n",
        "s2 port 2, DSCP 26\n  ~ profile: low -> disk\n  - ecn.k: 30 KB (20 pkt)\n",
        "  + qcn.qeq: 22 pkt\n",
        "h1,h2\n  ~ sender.g: 1/16 -> 1/8\n",
        "  + reaction.gd: 1/128\n",
    ):
        assert part in shown
    assert fleet.thresholds() == [{20}, {20}]
    assert len(controller.history()) == 2
    path.write_text(BEFORE.replace("30 KB", "'30000 B'"))
    assert controller.cli("policy", "diff", path).stdout == "It means the same as revision 2.\n"


def test_history_keeps_who_why_and_the_file_as_it_was_written(fleet):
    controller = fleet.start(1)
    controller.apply(BEFORE, "--author", "noc", "-m", "Try DCTCP\x1b[2J")
    assert "nothing changed" in controller.apply(BEFORE + "# Again.\n").stdout
    controller.apply(ecn_policy(7))
    assert controller.cli("policy", "get", 2).stdout == BEFORE
    newest, second, first = controller.history()
    assert (second["revision"], second["author"]) == (2, "noc")
    assert second["message"] == "Try DCTCP\x1b[2J"
    assert (newest["cause"], first["cause"]) == ("apply", "start")
    assert r"Try DCTCP\u{1b}[2J" in controller.cli("policy", "history").stdout
    assert "the newest is 3" in controller.cli("policy", "get", 9, status=2).stderr
    assert "longer than 2000" in controller.apply(BEFORE, "-m", "x" * 2001, status=2).stderr


def test_rollback_brings_back_the_last_other_policy_or_a_named_one(fleet):
    controller = fleet.start(1)
    assert "no earlier policy" in controller.cli("policy", "rollback", status=1).stderr
    for k in (5, 6, 7):
        controller.apply(ecn_policy(k))
    done = controller.cli("policy", "rollback")
    assert done.stdout == "Revision 5 is current, with the policy of revision 3.\n"
    assert fleet.thresholds() == [{6}]
    assert controller.json("policy", "rollback", 2)["restores"] == 2
    assert fleet.thresholds() == [{5}]
    assert not controller.json("policy", "rollback", 2)["changed"]


def test_of_writers_that_expect_the_same_revision_one_wins(fleet):
    controller = fleet.start(1)

    def write(k):
        (path := fleet.folder / f"{k}.yaml").write_text(ecn_policy(k))
        return controller.cli("policy", "apply", path, "--expect-revision", 1, status=None)

    with ThreadPoolExecutor(6) as pool:
        outcomes = dict(enumerate(pool.map(write, range(6))))
    (winner,) = [k for k, done in outcomes.items() if done.returncode == 0]
    assert sum("revision is 2, and not 1" in done.stderr for done in outcomes.values()) == 5
    assert fleet.thresholds() == [{winner}]


def test_a_switch_that_hangs_or_is_dead_delays_no_other_and_is_listed(fleet):
    controller = fleet.start(3)
    fleet.switches[1].stop()
    with fleet.switches[0].paused():
        done = controller.apply(ecn_policy(5), "--timeout", "2s", "--json", status=1)
        behind = [
            d["name"] for d in json.loads(done.stdout)["unconfirmed"] if d["kind"] == "switch"
        ]
        assert behind == ["s1", "s2"]
        assert "s2 has not confirmed: cannot connect" in done.stderr
        page = controller.metrics()
        assert page.values("quench_switch_up") == [0, 0, 1]
        assert page.values("quench_ecn_min_bytes") == page.values(
            "quench_ecn_min_bytes", switch="s3"
        )
    fleet.switches[1].start()
    controller.await_switches(2, 2, 2)
    assert fleet.thresholds() == [{5}] * 3
    s2 = controller.devices()["s2"]
    assert (s2["error"], s2["repairs"]) == ("", 0)
    assert f"at {s2['last_error_time']}: {s2['last_error']}" in controller.cli("status").stdout


def test_apply_waits_for_an_agent_that_is_there(fleet):
    controller = fleet.start(2)
    with Agent(controller.address, "h1") as agent:
        agent.confirm()
        agent.report(revision=0, error="no BTF\x07")
        done = controller.apply(BEFORE, "--timeout", "1s", status=1)
        assert r"h1 has not confirmed: no BTF\u{7}" in done.stderr
        assert "no agent is connected on h2" in done.stderr
        assert agent.confirm().sender.algorithm == "dctcp"
        controller.apply(BEFORE)


def test_an_agent_is_told_of_the_switches_once_and_of_its_points_by_position(fleet):
    for number in range(4):
        fleet.add_switch(mac=f"06:00:00:00:00:0{number}")
    # A controller with no policy would send no list of switches.
    (policy := fleet.folder / "policy.yaml").write_text("version: 1")
    controller = fleet.controller("--policy", policy)
    with Agent(controller.address, "h1") as agent:
        assert agent.confirm().switches == [0x060000000000 + number for number in range(4)]
        rules = "[{profile: p, switch: [s1, s2, s4], ports: [2, 3]}]"
        text = f"{{version: 1, profiles: {{p: {{qcn: {{qeq: 9 pkt}}}}}}, apply: {rules}}}"
        controller.apply(text, "--timeout=100ms", status=1)
        settings = agent.confirm()
    (points,) = settings.reactions[0].points
    assert [(run.first, run.count) for run in points.switches] == [(0, 2), (3, 1)]
    assert (points.ports, settings.switches) == ([2, 3], [])


def test_status_names_the_rule_behind_each_setting(fleet):
    controller = fleet.start(2)
    controller.apply(AFTER)
    ports = [p for p in controller.json("status")["ports"] if p["switch"] == "s2"]
    seen = [(p["ports"], p["dscp"], p["rule"].rsplit("/")[-1], p["settings"][0]) for p in ports]
    assert seen == [
        ([1, 3], "all", "next.yaml:6:3", {"key": "ecn.k", "value": "2 ms (16 pkt)"}),
        ([2], "all but 26", "next.yaml:6:3", {"key": "ecn.k", "value": "2 ms (16 pkt)"}),
        ([2], "26", "next.yaml:7:3", {"key": "qcn.qeq", "value": "22 pkt"}),
        ([4], "all", "next.yaml:6:3", {"key": "ecn.k", "value": "2 ms (165 pkt)"}),
    ]


@pytest.mark.parametrize("way", ["command", "signal", "restart"])
def test_the_fabric_gains_and_loses_devices(fleet, way):
    controller = fleet.start(2)
    controller.apply(ecn_policy(5))
    with Agent(controller.address, "h2") as leaving:
        leaving.confirm()
        fleet.add_switch()
        del fleet.switch_entries[1]
        fleet.write_fabric()
        if way == "command":
            assert controller.cli("fabric", "reload").stdout == "Revision 3 is current.\n"
        elif way == "signal":
            controller.signal(signal.SIGHUP)
        else:
            controller.restart()
        controller.await_switches(3, 3)
        ended = rpc_error(leaving.confirm)
        assert way == "restart" or ended.startswith("NOT_FOUND: the fabric has no host `h2`")
    assert list(controller.devices()) == ["s1", "s3", "h1", "h3"]
    assert fleet.thresholds() == [{5}, {5}]
    assert controller.history()[0]["cause"] == "fabric"
    assert not controller.json("fabric", "reload")["changed"]
    assert controller.metrics().values("quench_switch_pushes_total", switch="s1") == [
        way != "restart"
    ]


def test_a_switch_that_moves_is_followed(fleet):
    controller = fleet.start(1)
    controller.apply(ecn_policy(5))
    fleet.add_switch()
    fleet.switch_entries[0]["address"] = fleet.switch_entries.pop()["address"]
    fleet.write_fabric()
    controller.cli("fabric", "reload")
    assert fleet.thresholds() == [{5}]


def test_a_fabric_that_the_policy_does_not_fit_changes_nothing(fleet):
    controller = fleet.start(1)
    controller.apply(ecn_policy(50))
    fleet.switch_entries[0]["ports"][1]["buffer"] = "40 pkt"
    fleet.write_fabric()
    assert (
        "not below the buffer of s1 port 2" in controller.cli("fabric", "reload", status=2).stderr
    )
    controller.restart()
    controller.await_switches(2)
    assert "the stored fabric is in force" in controller.cli("status").stderr
    controller.apply(ecn_policy(30))
    controller.cli("fabric", "reload")
    wait_for(
        lambda: controller.metrics().values("quench_port_buffer_bytes", port=2) == [60_000], "it"
    )
    assert controller.cli("status").stderr == ""
    assert "no longer fits" in controller.cli("policy", "rollback", status=2).stderr
