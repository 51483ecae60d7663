"""The flags `--priority-queues` and `--drop-port`, and the embedded switch's `Queues` service."""

import grpc
import pytest
from google.rpc import code_pb2 as code
from p4.v1 import p4runtime_pb2 as pb

from harness.api import generated
from harness.p4runtime import Client
from harness.programs import Program
from harness.sides import NEEDS_BMV2, both_switches

pytestmark = pytest.mark.quiet

PROGRAM = Program("indirect")
PRIORITIZED, CLONED = 0x88B5, 0x88B6
embedded_only = pytest.mark.parametrize("target", ["embedded"], indirect=True)


def frame(port, source, kind=PRIORITIZED):
    """The priority comes from `source`, where egress puts `egress_spec` and the priority."""
    return (port.to_bytes(6) + source.to_bytes(6) + kind.to_bytes(2)).ljust(100, b".")


def set_queues(client, *queues):
    request = generated().SetQueuesRequest(queues=queues)
    return generated().QueuesStub(client.channel).SetQueues(request)


def session(queue):
    fields = {"session_id": 1, "replicas": [{"egress_port": 2}], "class_of_service": queue}
    return pb.Entity(packet_replication_engine_entry={"clone_session_entry": fields})


@pytest.fixture
def client(bench):
    with Client() as client:
        client.arbitration_status()
        client.push(PROGRAM.json.read_bytes(), info=PROGRAM.info)
        yield client


@NEEDS_BMV2
def test_both_switches_drop_the_drop_port_and_a_priority_that_has_no_queue(tmp_path):
    frames = [frame(port, priority) for port in (4, 2) for priority in reversed(range(8))]
    # bmv2 starts egress with an `egress_spec` of one more than the drop port.
    expected = [frame(2, 5 << 8 | priority).hex() for priority in (2, 1, 0)]
    with both_switches(tmp_path, "--priority-queues", 3, "--drop-port", 4) as sides:
        for side in sides:
            side.client.push(PROGRAM.json.read_bytes(), info=PROGRAM.info)
            assert side.exchange([frame(1, 0, CLONED), *frames], 3) == {1: [], 2: expected, 3: []}
        assert set_queues(sides[0].client).queues_per_port == 3
        assert sides[0].client.write((pb.Update.INSERT, session(3))) == [code.INVALID_ARGUMENT]


@embedded_only
def test_a_clone_has_its_session_s_class_of_service_as_its_priority(bench, client):
    for kind, queue in ((pb.Update.INSERT, 7), (pb.Update.MODIFY, 0)):
        assert client.write((kind, session(queue))) == [code.OK]
        assert client.read(session(0)) == [session(queue)]
        bench.send(1, frame(1, 5, CLONED))
        assert bench.receive(2) == frame(1, queue, CLONED)


@embedded_only
def test_a_strict_queue_goes_first_and_the_others_share_by_weight(bench, client):
    port = {"port": 3, "rate_bps": 16_000, "buffer_packets": 6}
    for weights in ([1] * 7, [256] * 8):
        with pytest.raises(grpc.RpcError, match="eight of 0 to 255"):
            set_queues(client, port | {"weights": weights})
    assert set_queues(client, port | {"weights": [1, 3, 0, 1, 1, 1, 1, 1]}).queues_per_port == 8
    # A first frame holds the port for 0.7 s, while the others arrive.
    bench.send(1, frame(3, 2).ljust(1400), *[frame(3, queue) for queue in [0] * 2 + [1] * 9 + [2]])
    order = [bench.receive(3)[11] for _ in range(10)]
    # Queue 1 has room for six frames, whose start tags are a third as far apart as queue 0's.
    assert order == [2, 2, 1, 0, 1, 1, 1, 0, 1, 1]
