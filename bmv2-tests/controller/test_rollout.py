"""Staged rollouts: their order, their guards, their holds, and their way through a restart."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import QUENCH, Process, await_queue, quench, wait_for
from harness.api import Agent
from harness.fleet import ecn_policy
from harness.iperf import connect
from harness.lab import DCTCP, QCN, Lab, policy, scenario
from harness.own_program import install
from harness.pace import choose_pace

# The figures of ports move with the load on the machine.
NO_PORT_GUARDS = ["--max-drop-rise=off", "--max-utilization-fall=off", "--max-queue-rise=off"]


def roll_out(lab, text, *flags, soak="2s", status):
    (path := lab.folder / "next.yaml").write_text(text)
    staging = ["--canary", "s1", "--soak", soak]
    return quench("policy", "apply", path, *staging, *flags, *lab.name, status=status)


def test_canaries_go_first_with_their_hosts_and_a_restart_loses_nothing(fleet):
    controller = fleet.start(4)
    controller.apply(ecn_policy(5))
    flags = ["--canary", "s3", "--batch", 2, "--soak", "3s", "--allow-unjudged", "--json"]
    with ThreadPoolExecutor() as pool:
        following = pool.submit(controller.apply, ecn_policy(6), *flags)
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
    warning = "warning: stage 1 carried no traffic"
    assert done.stderr.index(warning) < done.stderr.index("stage 2 of 3: 2 switches, s1 to s2")
    assert done.stderr.count(warning) == 1
    assert json.loads(done.stdout)["rollout"]["state"] == "done"
    assert fleet.thresholds() == [{6}] * 4


def test_a_rollout_holds_off_other_changes_until_a_rollback_ends_it(fleet):
    controller = fleet.start(2)
    controller.apply(ecn_policy(5))
    assert "`s9` is no switch" in controller.apply(ecn_policy(6), "--canary", "s9", status=2).stderr
    controller.apply(ecn_policy(6), "--canary", "s1", "--soak", "600s", "--no-wait")
    assert "revision 3 is being rolled out" in controller.apply(ecn_policy(7), status=1).stderr
    assert "being rolled out" in controller.apply(ecn_policy(6), "--canary", "s2", status=1).stderr
    assert "being rolled out" in controller.cli("policy", "rollback", 3, status=1).stderr
    assert controller.metrics().values("quench_rollout_running") == [1]
    assert controller.json("policy", "rollback", "--author", "noc\n")["restores"] == 2
    assert r"revision 3 was rolled back: root (noc\n) ended it" in controller.cli("status").stdout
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
        controller.apply(ecn_policy(6), "--canary", "s1", "--soak", "2s", "--no-wait")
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
        flags = ["--canary", "s1", "--soak", "200ms", "--timeout", "200ms", "--allow-unjudged"]
        assert "is done" in controller.apply(ecn_policy(6), *flags, status=1).stdout


def test_a_stage_with_no_traffic_holds_the_rollout_until_an_operator_goes_on(fleet):
    controller = fleet.start(3)
    assert "no rollout is held" in controller.cli("policy", "continue", status=1).stderr
    flags = ["--canary", "s2", "--batch", 1, "--soak", "200ms"]
    held = controller.apply(ecn_policy(6), *flags, status=1)
    assert "revision 2 is held at stage 1 of 3: stage 1 carried no traffic" in held.stderr
    assert "fix: `quench policy continue`" in held.stderr
    assert (held.stdout, fleet.thresholds()) == ("", [set(), {6}, set()])

    # Neither a restart nor another change ends the hold.
    fleet.switch_entries[0]["ports"][1]["buffer"] = "100 pkt"
    fleet.write_fabric()
    controller.restart()
    controller.await_switches(1, 2, 1)
    assert "is held at stage 1 of 3" in controller.cli("status").stdout
    for again in (flags, []):
        answer = json.loads(controller.apply(ecn_policy(6), *again, "--json", status=1).stdout)
        assert (answer["changed"], answer["rollout"]["state"]) == (False, "held")
    for refused in (
        controller.apply(ecn_policy(7), status=1),
        controller.apply(ecn_policy(6), *flags, "--allow-unjudged", status=1),
        controller.cli("fabric", "reload", status=1),
    ):
        assert "is held at stage 1; go on with `quench policy continue`" in refused.stderr
    report = controller.json("doctor", "--duration", "100ms")
    assert [it["ok"] for it in report["fabric"] if it["name"] == "rollout"] == [False]
    stale = controller.cli("policy", "continue", "--expect-revision", 1, status=1)
    assert "the current revision is 2" in stale.stderr

    # A switch that restarts during a hold has failed no stage.
    fleet.switches[1].restart()
    wait_for(lambda: controller.devices()["s2"]["last_error"], "s2 to be missed")
    controller.await_switches(1, 2, 1)
    retried = controller.json("policy", "continue", "--retry", "--author", "ann", status=1)
    assert (retried["rollout"]["state"], retried["rollout"]["stage"]) == ("held", 1)
    passed = controller.cli("policy", "continue", "--author", "noc", "-m", "No hosts", status=1)
    assert "is held at stage 2 of 3" in passed.stderr
    assert fleet.thresholds() == [{6}, {6}, set()]
    done = controller.json("policy", "continue", "--allow-unjudged")["rollout"]
    assert (done["state"], len(done["warnings"]), fleet.thresholds()) == ("done", 3, [{6}] * 3)
    assert "revision 2 is done" in controller.cli("policy", "continue", status=1).stderr

    newest, _ = controller.history()
    assert [(it["stage"], it["continuation"]["retry"]) for it in newest["holds"]] == [
        (1, True),
        (1, False),
        (2, False),
    ]
    shown = controller.cli("policy", "history").stdout
    assert re.search(
        r"root +noc +continue, stage 1 +No hosts\n2 .* quench +hold, stage 1 +stage", shown
    )
    assert controller.cli("fabric", "reload").stdout == "Revision 3 is current.\n"


def test_a_hold_at_the_last_stage_ends_either_way(fleet):
    controller = fleet.start(1)
    controller.apply(ecn_policy(5), "--batch", 1, "--soak", "100ms", status=1)
    assert controller.cli("policy", "continue").stdout == "The rollout of revision 2 is done.\n"
    controller.apply(ecn_policy(6), "--batch", 1, "--soak", "100ms", status=1)
    assert fleet.thresholds() == [{6}]
    assert controller.json("policy", "rollback")["restores"] == 2
    assert fleet.thresholds() == [{5}]
    assert controller.json("status")["rollout"]["state"] == "rolled_back"
    assert [it["continuation"] for it in controller.history()[1]["holds"]] == [None]
    assert "was rolled back" in controller.cli("policy", "continue", status=1).stderr


def test_what_the_models_find_is_printed_before_the_first_stage(fleet):
    controller = fleet.start(1)
    (path := fleet.folder / "next.yaml").write_text(policy("ecn: {k: 1 pkt}, sender: dctcp"))
    flags = ["--controller", controller.address, "--canary", "s1", "--soak", "1 h"]
    following = Process(fleet.folder / "apply.log", QUENCH, "policy", "apply", path, *flags)
    following.await_output("is measuring the period before")
    following.stop()
    assert re.match("warning: .*K = 1 pkt is below", following.log.read_text())


def test_a_program_without_counters_holds_the_rollout(bench):
    install()
    bench.start("ecn: {k: 5 pkt}", pipeline="external")
    staged = ["policy", "apply", bench.policy("ecn: {k: 6 pkt}"), "--canary=s1", "--soak=200ms"]
    said = quench(*staged, status=1).stderr
    assert "is held at stage 1 of 1: stage 1 has no counter of sent packets on s1" in said
    assert "lacks QuenchQueueEntry and QuenchQueueExit" in said
    assert "no traffic" not in said
    report = json.loads(quench("doctor", "--duration=100ms", "--json", status=None).stdout)
    assert [it["examined"] for it in report["fabric"] if it["name"] == "queues"] == [False]


def test_a_new_sender_is_held_until_the_old_connections_have_gone(tmp_path):
    with Lab(scenario(tmp_path, senders=1, rate=20), "embedded") as lab:
        old = connect(lab, 1, 2)
        held = roll_out(lab, policy(DCTCP), *NO_PORT_GUARDS, status=1).stderr
        # iperf3 has two connections, and each has two ends.
        assert "stage 1 changes `sender`, but 4 open connections on h1,h2 run" in held
        os.kill(old, signal.SIGKILL)
        connect(lab, 1, 2)

        def warnings():
            devices = json.loads(quench("status", "--json", *lab.name).stdout)["devices"]
            return [device["warning"] for device in devices]

        wait_for(lambda: not any(warnings()), "the old connections to end")
        done = quench("policy", "continue", "--retry", "--json", *lab.name)
        rollout = json.loads(done.stdout)["rollout"]
        assert (rollout["state"], rollout["warnings"]) == ("done", [])


def test_the_host_guard_undoes_a_policy_that_starves_one_sender(tmp_path):
    harsh = "gd: 1/2, min_factor: 1/100, min_rate: 100 kb/s, timer: 10 s, byte_cycle: 10 MB"
    profiles = f"{{p: {{{QCN}}}, harsh: {{{QCN}, reaction: {{{harsh}}}}}}}"
    rules = "[{profile: p}, {profile: harsh, hosts: [h1]}]"
    with Lab(scenario(tmp_path, "", "udp", senders=2, rate=20), "embedded", "--traffic") as lab:
        text = f"{{version: 1, profiles: {profiles}, apply: {rules}}}"
        said = roll_out(lab, text, *NO_PORT_GUARDS, status=1).stderr
        assert re.search(r"was rolled back: what h1 sends fell from [\d.]+ Mb/s to", said)
        assert json.loads(quench("status", *lab.name, "--json").stdout)["revision"] == 3


@pytest.mark.full
def test_the_host_guard_passes_udp_that_qcn_brings_down_to_equal_shares(target, tmp_path):
    """Each of six senders falls from the link's rate to a sixth of it, which is over 80%."""
    with Lab(scenario(tmp_path, "", "udp", senders=6, rate=20), target, "--traffic") as lab:
        done = roll_out(lab, policy(QCN), *NO_PORT_GUARDS, soak="8s", status=0)
        assert done.stdout == "The rollout of revision 2 is done.\n"


@pytest.mark.full
def test_the_drop_guard_leaves_out_what_the_switch_drops_to_protect_dctcp(target, tmp_path):
    """Beside FAST, UDP has 80% of the link and no drops. Beside DCTCP it is cut to 60%."""
    traffic = (
        "[{kind: tcp, from: h1, to: receiver}, {kind: udp, from: h2, to: receiver, rate: 16 Mb/s}]"
    )
    with Lab(
        scenario(tmp_path, "sender: fast", senders=2, rate=20, traffic=traffic), target, "--traffic"
    ) as lab:
        flags = ["--max-utilization-fall=off", "--max-queue-rise=off", "--allow-unjudged"]
        done = roll_out(lab, policy(DCTCP), *flags, status=0)
        assert "warning: s1:3 dropped traffic that ignores marks" in done.stderr
        page = lab.metrics()
        dropped = page.sum("quench_protection_drops_total", port=3)
        assert dropped > 0.01 * page.sum("quench_sent_packets_total", port=3)


@pytest.mark.full
def test_guards_on_real_traffic_pass_a_good_policy_and_undo_bad_ones(target, tmp_path):
    with Lab(choose_pace(target, 50).scenario(tmp_path, DCTCP), target, "--traffic") as lab:

        def attempt(profile, *flags, status):
            await_queue(lab.info["metrics"], 5, 32, port=5)
            return roll_out(lab, policy(profile), *flags, status=status)

        good = attempt("ecn: {k: 22 pkt}, sender: dctcp", "--max-utilization-fall", "50%", status=0)
        assert good.stdout == "The rollout of revision 2 is done.\n"
        unmarked = attempt("sender: dctcp", status=1).stderr
        assert "rolled back: on s1 port 5, " in unmarked
        assert "the p99 queue rose from" in unmarked
        strangled = "qcn: {qeq: 1 pkt, sampling: 100%}, sender: dctcp, reaction: "
        strangled += "{min_rate: 500 kb/s, timer: 1 s, byte_cycle: 10 MB}"
        # A notification for each packet can queue at the senders' ports, which are reported first.
        starved = attempt(strangled, "--max-queue-rise", "off", status=1).stderr
        assert "on s1 port 5, " in starved
        assert "utilization fell from" in starved
        assert lab.metrics().values("quench_ecn_min_bytes", port=5) == [22 * 1500]
