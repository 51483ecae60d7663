"""Outside edits, and what must be left alone."""

import json

import pytest
from p4.v1 import p4runtime_pb2 as pb

from harness import quench, wait_for
from harness.frames import CE, ECT0, frame, ipv4, mac, octets
from harness.p4runtime import P4INFO, PROGRAM, Client, Push, id_of, station
from harness.thrift import thrift

HIGHEST_ELECTION_ID = 1 << 63
MARK_ALL = "ecn: {k: 0 pkt}"
FRAMES = [frame(ipv4(ecn=ECT0))] * 2
MARKED = [FRAMES[0], frame(ipv4(ecn=CE))]
INSERT, MODIFY, DELETE = pb.Update.INSERT, pb.Update.MODIFY, pb.Update.DELETE


def whole(table):
    return pb.Entity(table_entry={"table_id": id_of(P4INFO.tables, table)})


def group(number, *ports):
    entry = {
        "multicast_group_id": number,
        "replicas": [{"egress_port": p, "instance": 1} for p in ports],
    }
    return pb.Entity(packet_replication_engine_entry={"multicast_group_entry": entry})


def test_outside_edits_are_repaired_and_counted(bench):
    bench.start(MARK_ALL)
    with Client(HIGHEST_ELECTION_ID) as other:
        assert other.arbitration_status() == 0
        wait_for(lambda: bench.metrics().values("quench_switch_backup") == [1], "it to step back")
        (marking,) = other.read(whole("quench_ecn"))
        edits = [(DELETE, marking), (MODIFY, station(octets(mac(3)), b"\x02"))]
        edits += [(INSERT, station(b"\x99", b"\x01")), (MODIFY, group(1, 1))]
        assert other.write(*edits) == [0] * 4
    wait_for(lambda: bench.status()["repairs"], "the repairs")
    assert (bench.status()["drift"], bench.status()["repairs"]) == (4, 4)
    assert bench.burst(FRAMES)[0] == MARKED
    page = bench.metrics()
    assert page.values("quench_switch_repairs_total") == [4]
    assert page.values("quench_switch_pushes_total") == [1]


def test_sweeps_and_a_repeated_apply_write_nothing(bench, proxy):
    """The values have every length of byte string, and the address begins with zeros."""
    ramp = "ecn: {min: 0 pkt, max: 255 pkt, probability: 1}, qcn: {qeq: 256 pkt}"
    stray = [{"name": "h9", "mac": "00:00:00:00:01:00"}]
    bench.start(
        ramp, buffer=300, address=proxy.address, flags=["--sweep", "100ms"], extra_hosts=stray
    )
    proxy.requests.clear()
    assert "nothing changed" in bench.apply(ramp).stdout

    def table_reads():
        reads = proxy.requests_of(pb.ReadRequest)
        return sum(read.entities[0].HasField("table_entry") for read in reads)

    wait_for(lambda: table_reads() > 3 * len(P4INFO.tables), "three sweeps")
    assert proxy.requests_of(pb.WriteRequest) == proxy.requests_of(Push) == []
    assert bench.status()["repairs"] == 0


def test_no_client_can_change_a_default_action(bench):
    bench.start(MARK_ALL)
    with Client(HIGHEST_ELECTION_ID) as other:
        assert other.arbitration_status() == 0
        for table in P4INFO.tables:
            assert table.const_default_action_id
        default = station(b"", b"\x02")
        default.table_entry.ClearField("match")
        default.table_entry.is_default_action = True
        assert other.write((MODIFY, default)) != [0]
    bench.send(1, flooded := frame(ipv4(), destination=99, size=60))
    assert bench.receive(2) == bench.receive(3) == flooded


def test_tables_and_groups_of_others_are_left_alone(bench):
    """The switch runs Quench's program with one more table, under Quench's cookie."""
    bench.start(MARK_ALL, flags=["--sweep", "100ms"])
    program, info = json.loads(PROGRAM), type(P4INFO)()
    info.CopyFrom(P4INFO)
    (ingress,) = [pipeline for pipeline in program["pipelines"] if pipeline["name"] == "ingress"]
    (l2,) = [table for table in ingress["tables"] if table["name"] == "quench_l2"]
    first, ingress["init_table"] = ingress["init_table"], "theirs"
    onward = {"base_default_next": first, "next_tables": dict.fromkeys(l2["next_tables"], first)}
    ingress["tables"].append(l2 | onward | {"name": "theirs", "id": 999})
    info.tables.append(next(t for t in P4INFO.tables if t.preamble.name == "quench_l2"))
    info.tables[-1].preamble.MergeFrom(
        type(info.tables[0].preamble)(id=0x02000999, name="theirs", alias="theirs")
    )
    entry = station(b"\x07", b"\x01")
    entry.table_entry.table_id = 0x02000999
    with Client(HIGHEST_ELECTION_ID) as other:
        assert other.arbitration_status() == 0
        other.push(json.dumps(program).encode(), other.cookie(), info=info)
        assert other.write((INSERT, entry), (INSERT, group(77, 2))) == [0, 0]
    wait_for(lambda: bench.status()["repairs"], "its own entries to be back")
    bench.apply("ecn: {k: 1 pkt}")
    with Client() as reader:
        assert reader.read(pb.Entity(table_entry={"table_id": 0x02000999})) == [entry]
        assert len(reader.read(group(77))) == 1


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_a_sweep_repairs_what_was_done_over_thrift(bench):
    bench.start(MARK_ALL, flags=["--sweep", "200ms"])
    thrift("standard:bm_mt_clear_entries", (1, 0), (2, "quench_ecn"))
    wait_for(lambda: bench.status()["repairs"], "the repair")
    assert bench.burst(FRAMES)[0] == MARKED

    def sweeps_on():
        (ended,) = bench.metrics().values("quench_switch_reconcile_timestamp_seconds")
        name = "quench_switch_reconcile_timestamp_seconds"
        wait_for(lambda: bench.metrics().values(name) != [ended], "a sweep")

    thrift("simple_switch:set_egress_queue_depth", (1, 3), (2, 1))
    sweeps_on()
    sweeps_on()
    assert len(bench.burst(FRAMES * 4)[0]) == 8


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_no_push_costs_others_their_groups_and_apply_says_what_is_wrong(bench):
    def write(verb):
        with Client(HIGHEST_ELECTION_ID) as other:
            assert (other.arbitration_status(), other.write((verb, group(77, 2)))) == (0, [0])

    bench.start(MARK_ALL, flags=["--sweep", "200ms"])
    write(INSERT)
    thrift("standard:bm_mt_clear_entries", (1, 0), (2, "quench_ecn"))
    wait_for(lambda: "restart the switch" in bench.status()["error"], "the error")
    said = quench("policy", "apply", bench.policy(MARK_ALL), "--timeout", "3s", status=1).stderr
    assert "s1 has not confirmed: a table was edited" in said
    write(DELETE)
    bench.apply(MARK_ALL)
    assert bench.burst(FRAMES)[0] == MARKED


def test_a_dead_connection_of_its_own_does_not_lock_a_controller_out(bench):
    flags = ["--state", bench.folder / "state"]
    bench.start(MARK_ALL, flags=flags)
    with Client() as observer:
        held = next(observer.answers).arbitration.election_id.low
    bench.controller.stop()
    # This is the highest id that it may have begun with.
    with Client(held | 0x7FFFF) as ghost:
        wait_for(lambda: ghost.arbitration_status() == 0, "the killed controller's stream to end")
        bench.start(MARK_ALL, flags=flags)
        assert ghost.arbitration_status() != 0


def test_a_loaded_port_leaves_the_queues_of_the_others_empty(bench):
    bench.start(MARK_ALL)
    bench.send(1, *[frame(ipv4())] * 20, aside := frame(ipv4(), destination=2))
    assert bench.receive(2) == aside
    page = bench.await_metric("quench_queue_depth_bytes_count", 1, port=2)
    assert page.values("quench_queue_depth_bytes_sum", port=2) == [0]
    assert (
        bench.await_metric("quench_sent_packets_total", 20).sum(
            "quench_queue_depth_bytes_sum", port=3
        )
        > 0
    )


def test_counters_never_fall_and_a_dead_switch_shows_no_gauges(bench):
    bench.start(MARK_ALL, buffer=5)
    bench.burst(FRAMES * 4, kept=5)
    bench.await_metric("quench_drops_total", 3)
    bench.start(MARK_ALL, buffer=5)
    assert wait_for(lambda: bench.metrics().values("quench_drops_total", port=3), "it") == [3]

    marks = bench.metrics().sum("quench_ecn_marks_total")
    bench.switch.stop()
    wait_for(lambda: not bench.status()["connected"], "the loss to show")
    page = bench.metrics()
    assert page.sum("quench_ecn_marks_total") == marks == 4
    for gauge in ("ecn_min_bytes", "switch_revision", "switch_reconcile_duration_seconds"):
        assert page.values(f"quench_{gauge}") == []
    bench.start_switch()
    bench.await_switch()
    bench.burst(FRAMES)
    assert bench.await_metric("quench_ecn_marks_total", 5).values("quench_drops_total", port=3) == [
        3
    ]
