"""A controller that has been given no policy leaves the congestion settings that it finds."""

import json

import pytest

from harness import QUENCH, quench, wait_for
from harness.api import Agent
from harness.etcd import Etcd, await_leader
from harness.fleet import Fleet, ecn_policy
from harness.host import no_recovery, notification_about
from harness.lab import policy
from harness.p4runtime import P4INFO, Client
from harness.topologies import BMV2_IN_FULL_RUNS

EVERYTHING = policy("ecn: {k: 5 pkt, weight: 1/4}, qcn: {qeq: 9 pkt}")
TABLES = [{"table_entry": {"table_id": table.preamble.id}} for table in P4INFO.tables]
NO_POLICY = "the controller has no policy"


def entries(address):
    """All that the switch's tables hold."""
    with Client(address=address) as reader:
        return sorted(entity.SerializeToString() for entity in reader.read(*TABLES))


def leave_switches_running(fleet, switches):
    """Leaves that many switches with K = 5, and no controller."""
    controller = fleet.start(switches)
    controller.apply(EVERYTHING)
    controller.stop()


@pytest.mark.parametrize(
    ("target", "store"),
    [("embedded", "default"), ("embedded", "empty etcd"), ("bmv2", "mistyped")],
    indirect=["target"],
)
def test_a_switch_keeps_its_settings_until_a_policy_is_applied(target, tmp_path, store):
    with Fleet(tmp_path, target) as fleet:
        leave_switches_running(fleet, 1)
        found = entries(address := fleet.switch_entries[0]["address"])
        flags = ["--state", tmp_path / "sate"] if store == "mistyped" else []
        flags += ["--etcd", Etcd(fleet).addresses[0]] if store == "empty etcd" else []
        controller = await_leader([fleet.controller(*flags)])
        controller.await_switches(1)
        assert entries(address) == found
        status = controller.cli("status")
        assert NO_POLICY in status.stderr
        assert ("left as found" in status.stdout, "tail drop" in status.stdout) == (True, False)
        page = controller.metrics()
        assert page.values("quench_switch_writes_total") == [0]
        assert page.values("quench_policy_missing") == [1]

        controller.apply(ecn_policy(7))
        assert fleet.thresholds() == [{7}]
        assert len(entries(address)) < len(found)
        status = controller.json("status")
        assert (status["no_policy"], status["warnings"]) == (False, [])
        assert status["devices"][0]["repairs"] == 0


def test_a_second_controller_that_takes_over_changes_nothing(fleet):
    first = fleet.start(1)
    first.apply(ecn_policy(5))
    second = fleet.controller("--state", fleet.folder / "second")
    wait_for(lambda: second.devices()["s1"]["backup"], "it to stand by")
    first.stop()
    second.await_switches(1)
    assert fleet.thresholds() == [{5}]


def test_a_reload_and_a_restart_bring_no_policy_and_a_blank_switch_forwards(fleet):
    leave_switches_running(fleet, 1)
    (controller := fleet.controller()).await_switches(1)
    fleet.add_switch()
    assert NO_POLICY in controller.cli("fabric", "reload").stderr
    controller.restart()
    controller.await_switches(2, 2)
    assert controller.json("status")["no_policy"]
    assert fleet.thresholds() == [{5}, set()]
    # The station of h2
    assert len(entries(fleet.switch_entries[1]["address"])) == 1
    assert "has no policy" in controller.cli("doctor", "--duration", "100ms", status=None).stdout


@pytest.mark.parametrize("way", ["rollback", "apply", "--policy"])
def test_tail_drop_comes_when_it_is_asked_for(fleet, way):
    leave_switches_running(fleet, 1)
    controller = fleet.controller("--state", fleet.folder / "new")
    (path := fleet.folder / "empty.yaml").write_text("version: 1\n")
    assert controller.json("policy", "diff", path)["changed"]
    if way == "--policy":
        controller.command += ("--policy", path)
        controller.restart()
    else:
        said = controller.cli("policy", way, 1 if way == "rollback" else path).stderr
        assert ("every port now gets tail drop" in said) == (way == "rollback")
    controller.await_switches(2)
    assert (fleet.thresholds(), controller.json("status")["no_policy"]) == ([set()], False)


def test_an_undone_rollout_clears_only_the_switches_that_it_reached(fleet):
    leave_switches_running(fleet, 2)
    controller = fleet.controller()
    controller.await_switches(1, 1)
    held = controller.apply(ecn_policy(7), "--canary", "s1", "--soak", "100ms", status=1)
    assert "the devices that it has reached get tail drop" in held.stderr
    assert fleet.thresholds() == [{7}, {5}]
    assert "but for s1, which an undone rollout" in controller.cli("policy", "rollback").stderr
    controller.restart()
    controller.await_switches(3, 3)
    assert fleet.thresholds() == [set(), {5}]
    with Agent(controller.address, "h1") as reached, Agent(controller.address, "h2") as other:
        assert (reached.confirm().no_policy, other.confirm().no_policy) == (False, True)


@BMV2_IN_FULL_RUNS
def test_another_build_of_the_program_stays_while_it_holds_settings(target, tmp_path):
    with Fleet(tmp_path, target) as fleet:
        leave_switches_running(fleet, 2)
        for switch, is_set in zip(fleet.switch_entries, (True, False), strict=True):
            with Client(1 << 63, switch["address"]) as other:
                assert other.arbitration_status() == 0
                held = other.read(*TABLES)
                other.push(cookie=7)
                assert not is_set or set(other.write(*(("INSERT", one) for one in held))) == {0}
        controller = fleet.controller()
        controller.await_switches(1, 1)
        assert fleet.thresholds() == [{5}, set()]
        assert controller.metrics().values("quench_switch_pushes_total") == [0, 1]
        assert "until a policy is applied" in controller.devices()["s1"]["warning"]
        controller.apply(ecn_policy(7))
        assert controller.metrics().values("quench_switch_pushes_total") == [1, 1]
        assert (fleet.thresholds(), controller.devices()["s1"]["warning"]) == ([{7}, {7}], "")


def test_an_agent_keeps_its_settings_and_its_file(host):
    agent = host.start(no_recovery())
    wait_for((saved := host.folder / "state/h1@nic.settings").exists, "the file")
    before = saved.read_bytes()
    host.controller_process.stop()
    host.run(QUENCH, "controller", "--fabric", host.folder / "fabric.yaml")

    def confirmed():
        return json.loads(quench("status", "--json").stdout)["devices"][1]["revision"]

    for restarts in (False, True):
        if restarts:
            agent.stop()
            agent = host.agent()
        agent.await_output(NO_POLICY)
        wait_for(lambda: confirmed() == 1, "the agent to confirm")
        host.notify(notification_about())
        assert (len(host.rates()), saved.read_bytes()) == (1, before)


def test_an_agent_that_knows_no_such_controller_gets_only_a_question(fleet):
    fleet.add_switch(mac="06:00:00:00:00:01")
    controller = fleet.controller()
    with Agent(controller.address, "h1") as agent:
        assert agent.confirm().is_question
        controller.apply(ecn_policy(5), "--timeout", "100ms", status=1)
        settings = agent.confirm()
    assert (settings.is_question, settings.switches) == (False, [0x060000000001])
