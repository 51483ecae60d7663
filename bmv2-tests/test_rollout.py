"""Staged rollouts: their order, their guards, and their way through a restart."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import await_queue, quench, wait_for
from harness.api import Agent
from harness.fleet import marking
from harness.lab import DCTCP, Lab, policy, scenario


def test_canaries_go_first_with_their_hosts_and_a_restart_loses_nothing(fleet):
    controller = fleet.start(4)
    controller.apply(marking(5))
    flags = ["--canary", "s3", "--batch", 2, "--soak", "3s", "--json"]
    with ThreadPoolExecutor() as pool:
        following = pool.submit(controller.apply, marking(6), *flags)
        controller.await_switches(2, 2, 3, 2)
        wanted = [device["wanted_revision"] for device in controller.devices().values()]
        controller.stop()
        assert wanted == [2, 2, 3, 2] * 2
        assert fleet.thresholds() == [{5}, {5}, {6}, {5}]
        fleet.switches[0].restart()
        controller.start()
        controller.await_switches(2, 2, 3, 2)
        controller.await_switches(3, 3, 3, 2)
        done = following.result()
    assert "stage 2 of 3: 2 switches, s1 to s2" in done.stderr
    assert "stage 1 carried no traffic" in done.stderr
    assert json.loads(done.stdout)["rollout"]["state"] == "done"
    assert fleet.thresholds() == [{6}] * 4


def test_a_rollout_holds_off_other_changes_until_a_rollback_ends_it(fleet):
    controller = fleet.start(2)
    controller.apply(marking(5))
    assert "`s9` is no switch" in controller.apply(marking(6), "--canary", "s9", status=2).stderr
    controller.apply(marking(6), "--canary", "s1", "--soak", "600s", "--no-wait")
    assert "revision 3 is being rolled out" in controller.apply(marking(7), status=1).stderr
    assert "being rolled out" in controller.apply(marking(6), "--canary", "s2", status=1).stderr
    assert "being rolled out" in controller.ask("policy", "rollback", 3, status=1).stderr
    assert controller.metrics().values("quench_rollout_running") == [1]
    assert controller.json("policy", "rollback", "--author", "noc\n")["restores"] == 2
    assert r"revision 3 was rolled back: noc\n ended it" in controller.ask("status").stdout
    assert controller.metrics().values("quench_rollout_rolled_back") == [1]
    # The policy that was undone is not the one to go back to.
    assert controller.json("policy", "rollback")["restores"] == 1


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("crash", "s1 stopped answering"),
        ("refusal", "h1 did not confirm the revision: no DCTCP here"),
        ("absence", "h1 did not confirm the revision: no agent is connected"),
    ],
)
def test_a_device_that_fails_under_the_new_revision_undoes_it(fleet, fault, reason):
    controller = fleet.start(2)
    with Agent(controller.address, "h1") as agent:
        agent.confirm()
        controller.apply(marking(6), "--canary", "s1", "--soak", "2s", "--no-wait")
        agent.confirm()
        controller.await_switches(2, 1)
        if fault == "crash":
            fleet.switches[0].restart()
        elif fault == "refusal":
            agent.report(error="no DCTCP here")
        else:
            agent.channel.close()
        wait_for(lambda: controller.json("status")["revision"] == 3, "the rollback")
    undoing = controller.history()[0]
    assert (undoing["cause"], undoing["restores"], undoing["author"]) == ("guard", 1, "quench")
    assert undoing["message"].startswith(reason)
    controller.await_switches(3, 3)
    assert fleet.thresholds() == [set(), set()]
    # Four clone sessions, the flood group and a host: s2 never saw the policy.
    assert controller.metrics().values("quench_switch_writes_total", switch="s2") == [6]


def test_an_agent_that_was_failing_before_does_not_undo_a_rollout(fleet):
    controller = fleet.start(1)
    with Agent(controller.address, "h1") as agent:
        agent.report(error="no BTF")
        wait_for(lambda: controller.devices()["h1"]["error"] == "no BTF", "the report")
        flags = ["--canary", "s1", "--soak", "200ms", "--timeout", "200ms"]
        assert "is done" in controller.apply(marking(6), *flags, status=1).stdout


@pytest.mark.full
def test_guards_on_real_traffic_pass_a_good_policy_and_undo_bad_ones(target, tmp_path):
    with Lab(scenario(tmp_path, DCTCP), target, "--traffic") as lab:

        def roll_out(profile, *flags, status):
            await_queue(lab.card["metrics"], 5, 32, port=5)
            (path := tmp_path / "next.yaml").write_text(policy(profile))
            flags = [
                "--canary",
                "s1",
                "--soak",
                "2s",
                "--controller",
                lab.card["controller"],
                *flags,
            ]
            return quench("policy", "apply", path, *flags, status=status)

        good = roll_out(
            "ecn: {k: 22 pkt}, sender: dctcp", "--max-utilization-fall", "50%", status=0
        )
        assert good.stdout == "The rollout of revision 2 is done.\n"
        unmarked = roll_out("sender: dctcp", status=1).stderr
        assert "rolled back: on s1 port 5, " in unmarked
        assert "the p99 queue rose from" in unmarked
        strangled = "qcn: {qeq: 1 pkt, sampling: 100%}, sender: dctcp, reaction: "
        strangled += "{min_rate: 500 kb/s, timer: 1 s, byte_cycle: 10 MB}"
        # A notification for each packet can queue at the senders' ports, which are reported first.
        starved = roll_out(strangled, "--max-queue-rise", "off", status=1).stderr
        assert "on s1 port 5, " in starved
        assert "utilization fell from" in starved
        assert lab.metrics().values("quench_ecn_min_bytes", port=5) == [22 * 1500]
