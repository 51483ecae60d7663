"""The official client against both servers, and what only the embedded one must do."""

import json

import grpc
import pytest
from google.rpc import code_pb2 as code
from p4.v1 import p4runtime_pb2 as pb

from harness import quench
from harness.frames import frame, ipv4, mac, octets
from harness.p4runtime import P4INFO, PROGRAM, Client, id_of, route, station

INSERT, MODIFY, DELETE = pb.Update.INSERT, pb.Update.MODIFY, pb.Update.DELETE
embedded_only = pytest.mark.parametrize("target", ["embedded"], indirect=True)


@pytest.fixture
def client(bench):
    with Client() as client:
        assert client.arbitration_status() == code.OK
        yield client


def refusal(call, *arguments):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments)
    return caught.value


def test_only_the_highest_election_id_may_write(client):
    client.push()
    with Client(election_id=2) as higher:
        assert (higher.arbitration_status(), client.arbitration_status()) == (
            code.OK,
            code.ALREADY_EXISTS,
        )
        denied = refusal(client.write, (INSERT, station(b"\x01", b"\x01")))
        assert denied.code() == grpc.StatusCode.PERMISSION_DENIED
        with Client(election_id=2) as twin:
            assert refusal(twin.arbitration_status).code() == grpc.StatusCode.INVALID_ARGUMENT
    assert client.arbitration_status() == code.OK


@embedded_only
def test_a_client_with_no_election_id_is_never_the_primary(bench):
    """P4Runtime, "Unset Election ID" and "Client Arbitration Notifications"."""
    with Client(election_id=None) as standby, Client(election_id=None) as another:
        told = next(standby.answers).arbitration
        assert (told.status.code, told.HasField("election_id")) == (code.NOT_FOUND, False)
        assert another.arbitration_status() == code.NOT_FOUND
        assert refusal(standby.push).code() == grpc.StatusCode.PERMISSION_DENIED
        with Client(election_id=0) as lowest:
            assert (lowest.arbitration_status(), standby.arbitration_status()) == (
                code.OK,
                code.ALREADY_EXISTS,
            )
            lowest.push()
            denied = refusal(standby.write, (INSERT, station(b"\x01", b"\x01")))
            assert denied.code() == grpc.StatusCode.PERMISSION_DENIED
        told = next(standby.answers).arbitration
        assert (told.status.code, told.HasField("election_id")) == (code.NOT_FOUND, True)
        standby.requests.put(pb.StreamMessageRequest(packet={"payload": frame(ipv4())}))
        assert next(standby.answers).error.canonical_code == code.PERMISSION_DENIED

        for bid, standing in (({"low": 1}, code.OK), (None, code.NOT_FOUND)):
            update = {"device_id": 1, "election_id": bid}
            standby.requests.put(pb.StreamMessageRequest(arbitration=update))
            assert standby.arbitration_status() == standing


def test_each_update_of_a_batch_has_its_own_outcome(client):
    assert refusal(client.read, station(b"\x01")).code() == grpc.StatusCode.FAILED_PRECONDITION
    client.push()
    outcomes = client.write(
        (INSERT, station(b"\0\0\0\0\x01\0", b"\0\0")),
        (INSERT, station(b"\x01\0", b"\x02")),
        (MODIFY, station(b"\x05", b"\x02")),
        (DELETE, station(b"\x05")),
    )
    assert outcomes == [code.OK, code.ALREADY_EXISTS, code.NOT_FOUND, code.NOT_FOUND]
    assert client.write((INSERT, station(b"\x06", b"\x02\0"))) != [code.OK], "port 512"
    assert client.read(pb.Entity(table_entry={})) == [station(b"\x01\0", b"\0")]


def test_a_prefix_is_checked_and_reads_back_as_it_was_written(client):
    def entry(prefix):
        table = "quench_ipv6" if ":" in prefix else "quench_ipv4"
        return route(P4INFO, table, prefix, "quench_spread", b"\x01", b"\x02")

    client.push()
    prefixes = ["0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/9", "fd00::/64", "fd00::8000:0:0:0/65"]
    assert client.write(*[(INSERT, entry(prefix)) for prefix in prefixes]) == [code.OK] * 5
    no_bits, too_long = entry("10.0.0.0/8"), entry("10.0.0.0/8")
    no_bits.table_entry.match[0].lpm.prefix_len = 0
    too_long.table_entry.match[0].lpm.prefix_len = 33
    wrong = [(INSERT, one) for one in (entry("10.0.0.1/8"), no_bits, too_long)]
    outcomes = client.write(*wrong, (INSERT, entry("10.0.0.0/8")), (DELETE, entry("10.0.0.0/9")))
    assert outcomes == [code.INVALID_ARGUMENT] * 3 + [code.ALREADY_EXISTS, code.OK]
    prefixes.remove("10.0.0.0/9")
    held = client.read(pb.Entity(table_entry={}))
    assert sorted(map(str, held)) == sorted(str(entry(prefix)) for prefix in prefixes)


def test_a_push_empties_tables_and_counters(bench, client):
    client.push()
    client.write((INSERT, station(octets(mac(3)), b"\x03")))
    bench.send(1, frame(ipv4()))
    bench.receive(3)
    cell = {"counter_id": id_of(P4INFO.counters, "quench_port_sent"), "index": {"index": 3}}
    cell = pb.Entity(counter_entry=cell)
    assert client.read(cell)[0].counter_entry.data == pb.CounterData(
        byte_count=1514, packet_count=1
    )
    client.push()
    assert client.read(cell)[0].counter_entry.data == pb.CounterData()
    assert client.read(pb.Entity(table_entry={})) == []


def test_the_switch_runs_the_program_that_it_is_given(bench, client):
    program = json.loads(PROGRAM)
    forward = next(action for action in program["actions"] if action["name"] == "quench_forward")
    (ip,) = [header["name"] for header in program["headers"] if header["header_type"] == "ipv4_h"]
    ttl = [{"type": "field", "value": [ip, "ttl"]}, {"type": "hexstr", "value": "0x2a"}]
    forward["primitives"].append({"op": "assign", "parameters": ttl})
    client.push(json.dumps(program).encode())
    client.write((INSERT, station(octets(mac(3)), b"\x03")))
    bench.send(1, sent := frame(ipv4()))
    assert bench.receive(3) == sent[:22] + b"\x2a" + sent[23:]


@embedded_only
def test_an_unsupported_construct_is_refused_by_name_and_the_old_program_stays(bench, client):
    client.push()
    client.write((INSERT, station(octets(mac(3)), b"\x03")))
    bad = PROGRAM.replace(b'"op": "truncate"', b'"op": "teleport"')
    refused = refusal(client.push, bad)
    assert refused.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert "does not support `teleport`" in refused.details()
    bench.send(1, frame(ipv4()))
    assert bench.receive(3) == frame(ipv4())

    (bench.folder / "bad.json").write_bytes(bad)
    assert "`teleport`" in quench("switch", bench.folder / "bad.json", status=2).stderr
