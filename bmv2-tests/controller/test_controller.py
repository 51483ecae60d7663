"""What the controller does to a switch, seen on the wire and through a proxy."""

import json

import pytest
from p4.v1 import p4runtime_pb2 as pb

from harness import QUENCH, Process, quench, wait_for
from harness.frames import CE, ECT0, frame, ipv4, notification
from harness.p4runtime import P4INFO, Client, Push

SAMPLE_ALL = "qcn: {qeq: 1 pkt, sampling: 100%, at: enqueue}"


def assert_one_copy_of_each(bench):
    frames = [frame(ipv4(0)), frame(ipv4(1))]
    assert bench.burst(frames)[1] == [notification(frames[1], 25, 0, 1)]
    bench.send(1, flooded := frame(ipv4(), destination=99, size=60))
    assert (bench.receive(2), bench.drain(2)) == (flooded, [])
    assert (bench.receive(3), bench.drain(3)) == (flooded, [])
    bench.drain(1)
    bench.drain(2)


def test_apply_changes_the_settings_in_place_with_no_push_and_no_register(bench, proxy):
    bench.start(f"ecn: {{k: 5 pkt}}, {SAMPLE_ALL}", address=proxy.address)
    assert [push.action for push in proxy.requests_of(Push)] == [Push.VERIFY_AND_COMMIT]
    proxy.requests.clear()

    changed = "ecn: {k: 1 pkt}, qcn: {qeq: 2 pkt, w: 1, sampling: 100%, at: enqueue}"
    assert "Revision 2 is current" in bench.apply(changed).stdout
    forwarded, notifications = bench.burst([frame(ipv4(ecn=ECT0))] * 3)
    assert forwarded == [frame(ipv4(ecn=ecn)) for ecn in (ECT0, ECT0, CE)]
    # Fb = 0 + 1 and FbMax = 6. The quote is of the packet as it left.
    assert notifications == [notification(forwarded[2], 10, 0, 1)]

    updates = [update for write in proxy.requests_of(pb.WriteRequest) for update in write.updates]
    # The marker, the congestion point, and the limits of the protection
    assert [update.type for update in updates] == [pb.Update.MODIFY] * 3
    assert proxy.requests_of(Push) == []
    bench.await_metric("quench_ecn_marks_total", 1)
    read = {e.WhichOneof("entity") for r in proxy.requests_of(pb.ReadRequest) for e in r.entities}
    assert read == {"table_entry", "counter_entry"}


def test_other_clients_read_the_p4info_from_the_switch_as_p4c_wrote_it(bench):
    bench.start()
    with Client() as other:
        request = pb.GetForwardingPipelineConfigRequest(device_id=1)
        assert other.stub.GetForwardingPipelineConfig(request).config.p4info == P4INFO


def test_what_a_policy_drops_leaves_the_switch(bench):
    bench.start(f"ecn: {{k: 0 pkt}}, {SAMPLE_ALL}")
    bench.apply("version: 1")
    frames = [frame(ipv4(ecn=ECT0))] * 3
    assert bench.burst(frames) == (frames, [])


def test_a_policy_that_does_not_fit_the_fabric_changes_nothing(bench):
    bench.start("ecn: {k: 5 pkt}")
    before = quench("policy", "get").stdout
    refusal = bench.apply("ecn: {k: 200 pkt}", status=2).stderr
    assert "policy.yaml:2:" in refusal
    assert "not below the buffer of s1 port 3" in refusal
    assert quench("policy", "get").stdout == before
    assert "nothing changed" in bench.apply(before).stdout


def test_a_restart_pushes_nothing_writes_nothing_and_loses_nothing(bench, proxy):
    bench.start(SAMPLE_ALL, address=proxy.address)
    proxy.requests.clear()
    frames = [frame(ipv4(number)) for number in range(60)]
    bench.send(1, *frames)
    bench.start(SAMPLE_ALL, address=proxy.address)
    assert [bench.receive(3) for _ in frames] == frames
    bench.await_metric("quench_sent_packets_total", 60)
    assert proxy.requests_of(Push) == proxy.requests_of(pb.WriteRequest) == []


def test_restarts_and_other_pipelines_never_multiply_a_notification(bench):
    for restart in range(10):
        bench.start(SAMPLE_ALL)
        if restart in (3, 7):
            bench.controller.stop()
            with Client(election_id=1 << 63) as other:
                assert other.arbitration_status() == 0
                other.push(cookie=restart)
    assert_one_copy_of_each(bench)


def test_a_restarted_switch_gets_its_program_entries_and_queues_back(bench):
    bench.start(SAMPLE_ALL)
    bench.switch.stop()
    wait_for(lambda: not bench.status()["connected"], "the loss to show")
    assert bench.metrics().values("quench_switch_up") == [0]
    bench.start_switch()
    bench.await_switch()
    assert_one_copy_of_each(bench)


def test_one_refused_update_in_a_batch_of_500_is_named_and_retried(bench, proxy):
    def spoil(request):
        if isinstance(request, pb.WriteRequest) and len(request.updates) == 500:
            request.updates[321].entity.table_entry.action.action.params[0].value = b"\xff\xff"

    proxy.tamper = spoil
    every = f"version: 1\nprofiles: {{p: {{}}}}\napply:\n- {{profile: p, dscp: {list(range(50))}}}"
    bench.launch(every, more_ports=range(4, 11), address=proxy.address)
    # Ten ports have 50 entries each, so update 321 is DSCP 21 of the seventh.
    named = "s1: cannot insert the entry port=7 dscp=21 of table quench_classes, for the rule at "
    assert bench.controller.await_output(named + r".*policy\.yaml:4:3: \S")
    bench.await_switch()
    writes = [request.updates for request in proxy.requests_of(pb.WriteRequest)]
    tables = [updates[0].entity.table_entry.table_id for updates in writes]
    classes = tables[[len(updates) for updates in writes].index(500)]
    *_, retry = (updates for updates, table in zip(writes, tables, strict=True) if table == classes)
    assert len(retry) == 1


def test_a_second_controller_waits_until_the_first_is_gone(bench):
    bench.start("ecn: {k: 0 pkt}")
    flags = ["--fabric", bench.folder / "fabric.json", "--listen", "127.0.0.1:0"]
    second = Process(
        bench.folder / "second.log", QUENCH, "controller", *flags, "--metrics", "127.0.0.1:0"
    )
    try:
        second.await_output("another controller is the primary")
        frames = [frame(ipv4(ecn=ECT0))] * 2
        assert bench.burst(frames)[0] == [frames[0], frame(ipv4(ecn=CE))]
        bench.controller.stop()
        second.await_output("s1 holds revision 1")
        assert bench.burst(frames)[0] == [frames[0], frame(ipv4(ecn=CE))]
    finally:
        second.stop()


def test_a_wrong_device_id_is_named(bench):
    bench.launch(device_id=5)
    assert bench.controller.await_output(r"s1: .*(`device_id` 5|not device 5)")
    failed = quench(
        "policy", "apply", bench.policy("ecn: {k: 1 pkt}"), "--json", "--timeout=1s", status=1
    )
    assert json.loads(failed.stdout)["unconfirmed"][0]["name"] == "s1"


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_a_stuck_swap_is_named_with_its_remedy(bench):
    with Client() as other:
        assert other.arbitration_status() == 0
        other.push()
        other.push(cookie=8, action=Push.VERIFY_AND_SAVE)
    bench.launch(SAMPLE_ALL)
    assert bench.controller.await_output("never committed it, send COMMIT")
    with Client(election_id=1 << 63) as other:
        assert other.arbitration_status() == 0
        other.push(action=Push.COMMIT)
    bench.await_switch()
    assert_one_copy_of_each(bench)
