"""examples/own-program, which someone else pushes and fills, under a controller."""

import copy
import json
import re
import sys

import yaml
from google.protobuf import text_format
from p4.v1 import p4runtime_pb2 as pb

from harness import ROOT, quench, run, wait_for
from harness.bench import P4RUNTIME
from harness.frames import (
    CE,
    ECT0,
    from_router,
    in_udp,
    ipv4,
    routed_notification,
    to_router,
)
from harness.own_program import EXAMPLE, INFO, PROGRAM, install, to_host
from harness.p4runtime import Client, Push

BOTH = "ecn: {k: 0 pkt}, qcn: {qeq: 1 pkt, w: 2, sampling: 100%, at: enqueue}"
INSERT = pb.Update.INSERT


def session(number):
    entry = {"session_id": number, "replicas": [{"egress_port": 2, "instance": 1}]}
    return pb.Entity(packet_replication_engine_entry={"clone_session_entry": entry})


def assert_marks_and_notifies(bench):
    """Port 3 sends 20 frames a second, so all but the first few of these meet a queue."""
    bench.send(1, *[to_router(ipv4(ecn=ECT0))] * 5, to_router(ipv4(dst="10.0.0.2")))
    delivered = [bench.receive(3) for _ in range(5)]
    assert delivered[0] == from_router(ipv4(ecn=ECT0, ttl=63))
    assert delivered[-1] == from_router(ipv4(ecn=CE, ttl=63))
    bench.receive(2)
    bench.send(2, to_router(ipv4(dst="10.0.0.1")))
    answers = list(
        iter(lambda: bench.receive(1), from_router(ipv4(dst="10.0.0.1", ttl=63), destination=1))
    )
    # The first to meet a queue has Q = 1 and Qold = 0, so Fb is 2 of 5. None comes twice.
    assert answers[0] == routed_notification(delivered[-1], 25, 0, 1)
    assert len(answers) == len(set(answers))


def test_the_controller_fills_only_its_own_tables(bench, proxy):
    theirs = [
        session(100),
        pb.Entity(
            packet_replication_engine_entry={"multicast_group_entry": {"multicast_group_id": 1}}
        ),
    ]
    install(entries=theirs)
    with Client() as owner:
        assert owner.arbitration_status() == 0
        bench.start(BOTH, pipeline="external", address=proxy.address, flags=["--sweep", "100ms"])
        # The owner was a backup for one pass, and can write again.
        assert (owner.arbitration_status() != 0, owner.arbitration_status()) == (True, 0)
        assert owner.write((INSERT, to_host(4))) == [0]
        assert_marks_and_notifies(bench)
        assert owner.cookie() == 7
        assert len(owner.read(*theirs, *map(to_host, (1, 2, 3, 4)))) == 6
    assert proxy.requests_of(Push) == []

    bench.send(1, to_router(ipv4())[:12] + in_udp(bytes(24), "10.0.0.1", "10.0.0.3"))
    page = bench.await_metric("quench_qcn_refused_total", 1, port=1)
    assert page.sum("quench_ecn_marks_total") >= page.sum("quench_qcn_notifications_total") > 0
    for absent in ("drops_total", "sent_bytes_total", "queue_depth_bytes_count"):
        assert page.values(f"quench_{absent}") == []


def test_it_waits_for_a_program_and_follows_each_push(bench):
    bench.launch(BOTH, pipeline="external", flags=["--sweep", "1h"])
    wait_for(lambda: "it has no pipeline" in bench.status()["error"], "the explanation")
    install()
    bench.await_switch()
    # The same cookie and the same P4Info.
    install()
    wait_for(lambda: bench.status()["repairs"], "the entries to be back")
    assert_marks_and_notifies(bench)


def test_it_says_what_a_program_lacks_and_needs_no_more_than_the_policy(bench):
    info = copy.deepcopy(INFO)
    (table,) = [table for table in info.tables if table.preamble.name == "quench_qcn"]
    table.preamble.name = table.preamble.alias = "other"
    install(info, PROGRAM.replace(b'"quench_qcn"', b'"other"'))
    bench.start("ecn: {k: 0 pkt}", pipeline="external")
    with Client() as reader:
        assert reader.read(session(0)) == []
    said = quench("policy", "apply", bench.policy(BOTH), "--timeout", "1s", status=1).stderr
    assert "has no table quench_qcn, which the rule at" in said
    assert "apply QuenchCongestionPoint of <quench/qcn.p4>" in said

    info = text_format.Parse(str(INFO).replace('"slope"', '"incline"'), type(INFO)())
    install(info, PROGRAM.replace(b'"slope"', b'"incline"'))
    wait_for(lambda: "quench_ecn is not that of this release" in bench.status()["error"], "it")


def test_a_program_may_have_fewer_bits_for_the_optional_controls(bench):
    # Release 0.1's <quench/classes.p4> had 4 of them.
    info = copy.deepcopy(INFO)
    (uses,) = [one for action in info.actions for one in action.params if one.name == "uses"]
    uses.bitwidth = 4
    program, count = re.subn(rb'("name": "uses",\s*"bitwidth": )16', rb"\g<1>4", PROGRAM)
    assert count == 1
    install(info, program)
    bench.start(BOTH, pipeline="external")
    assert bench.status()["error"] == ""


def test_it_waits_for_a_client_with_a_higher_election_id(bench):
    install()
    with Client(1 << 63) as owner:
        assert owner.arbitration_status() == 0
        bench.launch(BOTH, pipeline="external")
        wait_for(lambda: "another client is the primary" in bench.status()["error"], "the reason")
        wait_for(lambda: bench.metrics().values("quench_ecn_marks_total"), "the counters")
    bench.await_switch()
    assert_marks_and_notifies(bench)


def test_the_example_runs_as_its_guide_says(bench):
    run(sys.executable, EXAMPLE / "install.py", P4RUNTIME)
    fabric = yaml.safe_load((EXAMPLE / "fabric.yaml").read_text())
    if bench.target == "bmv2":
        fabric["switches"][0] |= {"target": "bmv2", "thrift": "127.0.0.1:9090"}
    (path := bench.folder / "fabric.json").write_text(json.dumps(fabric))
    bench.start_controller("--fabric", path, "--policy", ROOT / "examples/policies/qcn.yaml")
    bench.await_switch()
    bench.send(1, to_router(ipv4()))
    assert bench.receive(3) == from_router(ipv4(ttl=63))


def test_a_program_without_the_protection_takes_the_policy_with_a_warning(bench):
    info = copy.deepcopy(INFO)
    (table,) = [table for table in info.tables if table.preamble.name == "quench_groups"]
    table.preamble.name = table.preamble.alias = "other"
    install(info, PROGRAM.replace(b'"quench_groups"', b'"other"'))
    bench.start(BOTH, pipeline="external")
    assert "apply QuenchAdmission of <quench/protection.p4>" in bench.status()["warning"]
    assert_marks_and_notifies(bench)
    install()
    wait_for(lambda: not bench.status()["warning"], "the warning to go")
