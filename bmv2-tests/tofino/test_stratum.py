"""The tests' own Stratum refuses what the real one does, and what its P4Info forbids."""

import contextlib

import grpc
import pytest
from google.protobuf import text_format
from google.rpc.code_pb2 import (
    ALREADY_EXISTS,
    INVALID_ARGUMENT,
    NOT_FOUND,
    OK,
    PERMISSION_DENIED,
    RESOURCE_EXHAUSTED,
)
from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb

from harness.api import rpc_error
from harness.fleet import new_address
from harness.p4runtime import Client, Push
from harness.stratum import Stratum
from harness.stratum_config import device_config

pytestmark = pytest.mark.quiet

INSERT, MODIFY, DELETE = pb.Update.INSERT, pb.Update.MODIFY, pb.Update.DELETE
PORTS, ROUTES, FILTERS, FIXED, SEND, MISS, OTHER, SEEN = range(1, 9)
INFO = text_format.Parse(
    """
    tables { preamble { id: 1 name: "ports" } size: 2
             match_fields { id: 1 name: "port" bitwidth: 9 match_type: EXACT }
             action_refs { id: 5 } action_refs { id: 6 scope: DEFAULT_ONLY } }
    tables { preamble { id: 2 name: "routes" } size: 9 action_refs { id: 5 }
             match_fields { id: 1 name: "to" bitwidth: 12 match_type: LPM } }
    tables { preamble { id: 3 name: "filters" } size: 9 action_refs { id: 5 }
             match_fields { id: 1 name: "flags" bitwidth: 8 match_type: TERNARY }
             match_fields { id: 2 name: "depth" bitwidth: 8 match_type: RANGE } }
    tables { preamble { id: 4 name: "fixed" } size: 9 action_refs { id: 5 } is_const_table: true
             match_fields { id: 1 name: "port" bitwidth: 9 match_type: EXACT } }
    actions { preamble { id: 5 name: "send" } params { id: 1 name: "out" bitwidth: 9 } }
    actions { preamble { id: 6 name: "miss" } }
    actions { preamble { id: 7 name: "other" } }
    counters { preamble { id: 8 name: "seen" } size: 3 }
    """,
    p4info_pb2.P4Info(),
)


def config(target="tofino", counters=("seen",)):
    tables = [{"id": t.preamble.id, "name": f"pipe.{t.preamble.name}"} for t in INFO.tables]
    tables += [{"id": 99, "name": f"pipe.{name}"} for name in counters]
    return device_config(target, {"tables": tables})


def entry(table, *matches, action=SEND, arguments=(b"\1",), **keys):
    params = [{"param_id": id, "value": value} for id, value in enumerate(arguments, start=1)]
    call = {"action": {"action_id": action, "params": params}}
    return pb.Entity(table_entry={"table_id": table, "match": matches, "action": call, **keys})


def exact(value, field=1):
    return {"field_id": field, "exact": {"value": value}}


def prefix(value, length):
    return {"field_id": 1, "lpm": {"value": value, "prefix_len": length}}


def masked(value, mask):
    return {"field_id": 1, "ternary": {"value": value, "mask": mask}}


def between(low, high):
    return {"field_id": 2, "range": {"low": low, "high": high}}


def session(number, *ports, instance=0, **keys):
    replicas = [{"egress_port": port, "instance": instance} for port in ports]
    made = {"session_id": number, "replicas": replicas, **keys}
    return pb.Entity(packet_replication_engine_entry={"clone_session_entry": made})


def group(number, *ports, instance=1):
    replicas = [{"egress_port": port, "instance": instance} for port in ports]
    made = {"multicast_group_id": number, "replicas": replicas}
    return pb.Entity(packet_replication_engine_entry={"multicast_group_entry": made})


def whole(table):
    return pb.Entity(table_entry={"table_id": table})


@pytest.fixture
def stratum():
    stratum = Stratum("tofino", new_address())
    yield stratum
    stratum.stop()


@pytest.fixture
def client(stratum):
    with Client(10, stratum.address) as client:
        assert client.arbitration_status() == OK
        client.push(config(), info=INFO)
        yield client


GOOD = [
    entry(PORTS, exact(b"\1\xff"), arguments=[b"\1\xff"]),
    entry(ROUTES),
    entry(ROUTES, prefix(b"\x0f\xf0", 8)),
    entry(FILTERS, masked(b"\1", b"\3"), between(b"\1", b"\2"), priority=(1 << 24) - 1),
    session(1015, 511, class_of_service=7, packet_length_bytes=65535),
    group(65535, 0, 511),
]
BAD = {
    "no such table": entry(99, exact(b"\1")),
    "no such key": entry(PORTS, exact(b"\1"), exact(b"\1", field=2)),
    "a key twice": entry(PORTS, exact(b"\1"), exact(b"\1")),
    "no key": entry(PORTS),
    "a wide key": entry(PORTS, exact(b"\2\0")),
    "an empty key": entry(PORTS, exact(b"")),
    "another kind": entry(PORTS, prefix(b"\1", 9)),
    "a needless priority": entry(PORTS, exact(b"\1"), priority=1),
    "another table's action": entry(PORTS, exact(b"\1"), action=OTHER, arguments=[]),
    "the default's action": entry(PORTS, exact(b"\1"), action=MISS, arguments=[]),
    "no argument": entry(PORTS, exact(b"\1"), arguments=[]),
    "two arguments": entry(PORTS, exact(b"\1"), arguments=[b"\1", b"\1"]),
    "a wide argument": entry(PORTS, exact(b"\1"), arguments=[b"\2\0"]),
    "/0 written out": entry(ROUTES, prefix(b"\0", 0)),
    "a long prefix": entry(ROUTES, prefix(b"\0", 13)),
    "bits past the prefix": entry(ROUTES, prefix(b"\x0f\xf8", 8)),
    "no priority": entry(FILTERS, masked(b"\1", b"\1")),
    "a wide priority": entry(FILTERS, priority=1 << 24),
    "no mask": entry(FILTERS, masked(b"\0", b"\0"), priority=1),
    "bits outside the mask": entry(FILTERS, masked(b"\3", b"\1"), priority=1),
    "a full range": entry(FILTERS, between(b"\0", b"\xff"), priority=1),
    "an empty range": entry(FILTERS, between(b"\2", b"\1"), priority=1),
    "session 0": session(0, 1),
    "session 1016": session(1016, 1),
    "a clone to port 0": session(1, 0),
    "a clone to port 512": session(1, 512),
    "no clone": session(1),
    "two clones": session(1, 1, 2),
    "an instance": session(1, 1, instance=1),
    "class 8": session(1, 1, class_of_service=8),
    "a long clone": session(1, 1, packet_length_bytes=65536),
    "group 65536": group(65536, 1),
    "a wide instance": group(1, 1, instance=65536),
}


def test_a_batch_keeps_its_good_updates_and_names_each_bad_one(client):
    codes = client.write(*[(INSERT, entity) for entity in (*BAD.values(), *GOOD)])
    assert dict(zip(BAD, codes, strict=False)) == dict.fromkeys(BAD, INVALID_ARGUMENT)
    assert codes[len(BAD) :] == [OK] * len(GOOD)
    assert client.read(whole(0), session(0), group(0)) == GOOD
    assert client.write((INSERT, entry(FIXED, exact(b"\1")))) == [PERMISSION_DENIED]


def test_a_table_holds_each_key_once_and_no_more_than_its_size(client):
    one, padded, two, three = (entry(PORTS, exact(v)) for v in (b"\1", b"\0\1", b"\2", b"\3"))
    updates = [(MODIFY, one), (DELETE, one), (INSERT, padded), (INSERT, one), (INSERT, two)]
    codes = [NOT_FOUND, NOT_FOUND, OK, ALREADY_EXISTS, OK, RESOURCE_EXHAUSTED]
    assert client.write(*updates, (INSERT, three)) == codes
    assert client.read(whole(PORTS)) == [one, two]
    assert rpc_error(client.read, three) == "UNKNOWN: One or more read operations failed."


def test_tofino_2_has_255_sessions(stratum, client):
    stratum.target = "tofino2"
    client.push(config("tofino2"), info=INFO)
    updates = [(INSERT, session(255, 1)), (INSERT, session(256, 1))]
    assert client.write(*updates) == [OK, INVALID_ARGUMENT]


def test_each_counter_read_is_a_sync_and_a_wildcard_gives_every_cell(stratum, client):
    def read(**keys):
        found = [each.counter_entry for each in client.read(pb.Entity(counter_entry=keys))]
        return [(c.index.index, c.data.packet_count, c.data.byte_count) for c in found]

    stratum.chip.counts["seen"][1] = (300, 1 << 40)
    assert read(counter_id=SEEN) == [(0, 0, 0), (1, 300, 1 << 40), (2, 0, 0)]
    assert read(counter_id=SEEN, index={"index": 0}) == [(0, 0, 0)]
    assert stratum.syncs == {SEEN: 2}
    assert "UNKNOWN" in rpc_error(lambda: read(counter_id=SEEN, index={"index": 3}))
    assert "UNKNOWN" in rpc_error(lambda: read(counter_id=0))


def test_the_highest_election_id_is_remembered(stratum, client):
    with Client(20, stratum.address) as other:
        assert (other.arbitration_status(), client.arbitration_status()) == (OK, ALREADY_EXISTS)
    assert client.arbitration_status() == NOT_FOUND
    assert "PERMISSION_DENIED" in rpc_error(client.write, (INSERT, GOOD[0]))
    assert "PERMISSION_DENIED" in rpc_error(client.push, config())
    for number, reason in [(0, "Invalid election ID"), (10, "already used")]:
        with Client(number, stratum.address) as other:
            assert reason in rpc_error(other.arbitration_status)
    with contextlib.ExitStack() as stack:
        others = (stack.enter_context(Client(n, stratum.address)) for n in range(1, 6))
        assert [next(others).arbitration_status() for _ in range(4)] == [NOT_FOUND] * 4
        assert "RESOURCE_EXHAUSTED" in rpc_error(next(others).arbitration_status)


def test_nothing_is_served_without_a_pipeline_or_for_device_0(stratum):
    with Client(1, stratum.address) as client:
        assert client.arbitration_status() == OK
        for call in (client.cookie, lambda: client.read(whole(0)), lambda: client.write((1, {}))):
            assert "FAILED_PRECONDITION" in rpc_error(call)
        client.identity["device_id"] = 0
        assert "Invalid device ID" in rpc_error(client.push, config())


def test_a_restart_keeps_the_pipeline_and_nothing_in_it(stratum, client):
    assert client.write(*[(INSERT, entity) for entity in GOOD]) == [OK] * len(GOOD)
    stratum.restart()
    with Client(1, stratum.address) as client:
        assert (client.arbitration_status(), client.cookie()) == (OK, 7)
        assert client.read(whole(0), session(0), group(0)) == []


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        (config("tofino2"), "it is for tofino2"),
        (config(counters=[]), "Unable to find bfrt ID for P4Info entity seen"),
        (config(counters=["seen_twice", "seen"]), "seen could be taken for any of"),
    ],
    ids=["chip", "program", "names"],
)
def test_a_wrong_device_config_passes_verification_and_stops_the_switch(client, wrong, reason):
    assert client.write((INSERT, GOOD[0])) == [OK]
    assert "Unknown format" in rpc_error(client.push, b'{"json": 1}')
    client.push(wrong, action=Push.VERIFY, info=INFO)
    assert client.read(whole(0)) == GOOD[:1]
    assert reason in rpc_error(lambda: client.push(wrong, cookie=8, info=INFO))
    assert client.cookie() == 7
    with pytest.raises(grpc.RpcError):
        client.read(whole(0))
