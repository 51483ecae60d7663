"""Several controllers over etcd."""

import signal

import pytest

from harness import quench, wait_for
from harness.api import Agent, channel, generated, rpc_error
from harness.etcd import Etcd, TcpProxy, await_leader
from harness.fleet import Fleet, ecn_policy
from harness.p4runtime import Client


@pytest.mark.parametrize("fault", ["killed", "paused", "cut off"])
def test_another_takes_over_and_the_old_leader_changes_nothing(target, tmp_path, fault):
    with Fleet(tmp_path, target) as fleet:
        fleet.add_switch()
        etcd = Etcd(fleet)
        link = TcpProxy(etcd.addresses[0])
        old = await_leader([fleet.controller("--etcd", link.address, "--sweep", "100ms")])
        new = fleet.controller("--etcd", etcd.addresses[0])
        old.apply(ecn_policy(5), "-m", "Before")
        (path := tmp_path / "after.yaml").write_text(ecn_policy(6))

        if fault == "killed":
            old.stop()
        with old.paused() if fault == "paused" else link.cut():
            await_leader([new])
            quench("policy", "apply", path, "--controller", f"{old.address},{new.address}")
        if fault == "killed":
            old.start()
        old.process.await_output(f"following {new.address}")
        assert [record["message"] for record in old.history()] == ["", "Before", ""]
        assert fleet.thresholds() == [{6}]
        assert new.devices()["s1"]["repairs"] == 0
        assert new.metrics().values("quench_switch_pushes_total") == [0]


def test_the_fencing_number_is_the_election_id_and_followers_point_to_the_leader(fleet):
    fleet.add_switch()
    etcd = Etcd(fleet)
    leader = await_leader([fleet.controller("--etcd", etcd.addresses[0])])
    follower = fleet.controller("--etcd", etcd.addresses[0])
    follower.process.await_output("following")
    follower.await_switches(1)
    fields = etcd.ctl("get", "/quench/leader", "-w", "fields")
    with Client(address=fleet.switch_entries[0]["address"]) as observer:
        assert (
            f'"CreateRevision" : {next(observer.answers).arbitration.election_id.high}\n' in fields
        )
    v1 = generated()
    with channel(follower.address) as link:
        found = rpc_error(v1.ControllerStub(link).GetStatus, v1.GetStatusRequest())
        assert found == f"UNAVAILABLE: this controller does not lead; ask {leader.address}"
        # The answer is one field, whose value 2 is NOT_SERVING.
        check = link.unary_unary("/grpc.health.v1.Health/Check")
        assert check(b"\x0a\x14quench.v1.Controller") == b"\x08\x02"
    assert [sample.name for sample in follower.metrics().samples] == ["quench_controller_leader"]

    leader.signal(signal.SIGTERM)
    assert leader.process.child.wait() == 0
    assert leader.address not in etcd.ctl("get", "/quench/leader")
    await_leader([follower])


def test_a_rollout_and_a_large_policy_outlast_the_leader_and_a_member_of_etcd(fleet):
    fleet.add_switch()
    fleet.add_switch()
    etcd = Etcd(fleet, 3)
    controllers = [fleet.controller("--etcd", ",".join(etcd.addresses)) for _ in range(2)]
    leader = await_leader(controllers)
    long = ecn_policy(6) + f"# {'x' * 97}\n" * 25_000
    leader.apply(long, "--canary", "s2", "--soak", "2s", "--no-wait")
    leader.await_switches(1, 2)
    leader.stop()
    etcd.members[0].stop()
    controllers.remove(leader)
    heir = await_leader(controllers)
    wait_for(lambda: heir.json("status")["rollout"]["state"] == "held", "the stage's end")
    heir.cli("policy", "continue", "--allow-unjudged")
    assert heir.cli("policy", "get").stdout == long
    assert fleet.thresholds() == [{6}, {6}]


def test_a_hold_outlasts_the_leader(fleet):
    fleet.add_switch()
    fleet.add_switch()
    etcd = Etcd(fleet)
    leader = await_leader([fleet.controller("--etcd", etcd.addresses[0])])
    heir = fleet.controller("--etcd", etcd.addresses[0])
    leader.apply(ecn_policy(6), "--canary", "s2", "--soak", "200ms", status=1)
    held = leader.json("status")["rollout"]
    leader.signal(signal.SIGTERM)
    await_leader([heir]).await_switches(1, 2)
    assert (held["state"], heir.json("status")["rollout"]) == ("held", held)
    assert heir.json("policy", "continue", status=1)["rollout"]["stage"] == 2
    assert [hold["stage"] for hold in heir.history()[0]["holds"]] == [1, 2]


def test_without_etcd_nobody_leads_and_agents_are_let_go(fleet):
    fleet.add_switch()
    etcd = Etcd(fleet)
    controller = await_leader([fleet.controller("--etcd", etcd.addresses[0])])
    controller.apply(ecn_policy(5))
    with Agent(controller.address, "h1") as agent:
        agent.confirm()
        etcd.members[0].stop()
        assert rpc_error(agent.confirm) == "UNAVAILABLE: this controller no longer leads"
    assert not controller.is_leader()
    assert fleet.thresholds() == [{5}]
    etcd.members[0].start()
    await_leader([controller]).await_switches(2)


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([["put", "/quench/format", "3"], ["del", "/quench/leader"]], "has format 3"),
        ([["del", "--prefix", "/quench/"]], "its revisions are gone"),
    ],
)
def test_a_history_in_etcd_is_never_replaced(fleet, edits, message):
    fleet.add_switch()
    etcd = Etcd(fleet)
    controller = await_leader([fleet.controller("--etcd", etcd.addresses[0])])
    controller.apply(ecn_policy(5))
    for edit in edits:
        etcd.ctl(*edit)
    assert controller.process.child.wait(30) == 1
    assert message in controller.log.read_text()
    assert fleet.thresholds() == [{5}]


def test_a_real_agent_follows_the_leader(fleet):
    fleet.add_switch()
    etcd = Etcd(fleet)
    first = await_leader([fleet.controller("--etcd", etcd.addresses[0])])
    second = fleet.controller("--etcd", etcd.addresses[0])
    with fleet.agent("h1", "--controller", f"{second.address},{first.address}") as agent:
        agent.process.await_output("the controller has no policy")
        with first.paused():
            await_leader([second]).apply(ecn_policy(5))
            assert agent.process.await_output("revision 2 is in force")
