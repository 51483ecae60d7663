"""`quench.v1` from other people's clients."""

import json
import shutil

import grpc
import pytest

from harness import ROOT, run, wait_for
from harness.api import channel, generated, rpc_error
from harness.fleet import ecn_policy

GRPCURL = shutil.which("grpcurl") or shutil.which(ROOT / ".venv/conda/bin/grpcurl")


@pytest.mark.skipif(not GRPCURL, reason="grpcurl is not installed, so it was not tried")
def test_grpcurl_needs_no_proto_files(fleet):
    address = fleet.start(1).address

    def call(method, **request):
        done = run(GRPCURL, "-plaintext", "-d", json.dumps(request), address, method)
        return json.loads(done.stdout)

    services = run(GRPCURL, "-plaintext", address, "list").stdout.split()
    assert services == ["grpc.health.v1.Health", "quench.v1.Agents", "quench.v1.Controller"]
    described = run(GRPCURL, "-plaintext", address, "describe", "quench.v1.Controller").stdout
    assert "Checks a policy against the whole fabric" in described
    for service in ("", "quench.v1.Controller"):
        assert call("grpc.health.v1.Health/Check", service=service) == {"status": "SERVING"}
    assert call("quench.v1.Controller/ApplyPolicy", text=ecn_policy(9))["revision"] == "2"
    assert call("quench.v1.Controller/GetPolicy")["text"] == ecn_policy(9)
    assert fleet.thresholds() == [{9}]


def test_a_generated_python_client_can_do_it_all(fleet):
    v1 = generated()
    with channel(fleet.start(2).address) as link:
        stub = v1.ControllerStub(link)
        assert stub.GetLeader(v1.GetLeaderRequest()).leads
        diff = stub.DiffPolicy(v1.DiffPolicyRequest(text=ecn_policy(9)))
        assert v1.Change(key="ecn.k", after="9 pkt") in diff.ports[1].changes
        request = v1.ApplyPolicyRequest(text=ecn_policy(9), author="a script", expected_revision=1)
        assert [device.name for device in stub.ApplyPolicy(request).unconfirmed] == ["h1", "h2"]
        assert fleet.thresholds() == [{9}, {9}]

        assert rpc_error(stub.ApplyPolicy, request).startswith("ABORTED")
        bad = v1.ApplyPolicyRequest(text=ecn_policy(200).replace("p}", "p, switch: [s1, s9]}"))
        problems = rpc_error(stub.ApplyPolicy, bad)
        assert problems.startswith("INVALID_ARGUMENT: policy:2:25: 200 pkt is not below")
        assert "no switch `s9`" in problems
        assert rpc_error(stub.GetRollout, v1.GetRolloutRequest()).startswith("NOT_FOUND")

        assert stub.RollBack(v1.RollBackRequest()).restores == 1
        page = stub.ListRevisions(v1.ListRevisionsRequest(before=3, limit=1)).revisions
        assert [(one.revision, one.author) for one in page] == [(2, "a script")]
        assert not stub.ReloadFabric(v1.ReloadFabricRequest()).changed
        assert len(stub.AwaitDevices(v1.AwaitDevicesRequest()).unconfirmed) == 2
        assert stub.GetStatus(v1.GetStatusRequest()).revision == 3
        counters = stub.ReadCounters(v1.ReadCountersRequest()).switches
        assert [len(switch.ports) for switch in counters] == [4, 4]


def test_a_client_sees_a_hold_and_ends_it(fleet):
    v1 = generated()
    with channel(fleet.start(2).address) as link:
        stub = v1.ControllerStub(link)

        def stopped():
            rollout = stub.GetRollout(v1.GetRolloutRequest())
            return rollout.state != v1.Rollout.STATE_RUNNING and rollout

        def begin(k, **options):
            options = v1.RolloutOptions(canaries=["s1"], soak_ms=100, **options)
            return stub.ApplyPolicy(v1.ApplyPolicyRequest(text=ecn_policy(k), rollout=options))

        go_on = v1.ContinueRolloutRequest(author="a script")
        assert rpc_error(stub.ContinueRollout, go_on) == "FAILED_PRECONDITION: no rollout is held"
        assert "max_host_fall is -1" in rpc_error(lambda: begin(9, max_host_fall=-1))
        begin(9)
        for stage, following in ((1, v1.Rollout.STATE_RUNNING), (2, v1.Rollout.STATE_DONE)):
            held = wait_for(stopped, "the hold")
            assert (held.state, held.stage) == (v1.Rollout.STATE_HELD, stage)
            assert held.reason.startswith(f"stage {stage} carried no traffic")
            assert rpc_error(begin, 8).startswith("FAILED_PRECONDITION")
            assert stub.ContinueRollout(go_on).rollout.state == following
        holds = stub.ListRevisions(v1.ListRevisionsRequest()).revisions[0].holds
        assert [hold.continuation.author for hold in holds] == ["a script"] * 2
        begin(8, allow_unjudged=True)
        assert wait_for(stopped, "the rollout").state == v1.Rollout.STATE_DONE
        assert fleet.thresholds() == [{8}, {8}]


def test_a_refusal_with_many_long_problems_reaches_a_client_with_default_limits(fleet):
    v1 = generated()
    text = "version: 1\n" + "".join(f"{'é' * 300}{n}: 1\n" for n in range(50))
    with grpc.insecure_channel(fleet.start(1).address, [("grpc.enable_http_proxy", 0)]) as link:
        found = rpc_error(v1.ControllerStub(link).ApplyPolicy, v1.ApplyPolicyRequest(text=text))
    assert found.startswith("INVALID_ARGUMENT: policy:2:1: ")
