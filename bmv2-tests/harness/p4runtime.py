"""A client and a proxy, both on the official P4Runtime stubs."""

import contextlib
import queue
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_interface

import grpc
from google.rpc import status_pb2
from p4.v1 import p4runtime_pb2 as pb
from p4.v1 import p4runtime_pb2_grpc

from . import ROOT, p4info
from .bench import P4RUNTIME

PROGRAM = (ROOT / "p4/compiled/quench.json").read_bytes()
P4INFO = p4info.parse((ROOT / "p4/compiled/quench.p4info.txtpb").read_text())
OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_metadata_size", 1 << 20),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
]
Push = pb.SetForwardingPipelineConfigRequest


def connect(address=P4RUNTIME):
    channel = grpc.insecure_channel(address, OPTIONS)
    grpc.channel_ready_future(channel).result(timeout=30)
    return channel


def id_of(objects, name):
    return next(each.preamble.id for each in objects if each.preamble.name == name)


def station(address, port=None):
    """Builds an entry of `quench_l2` from byte strings."""
    entry = pb.TableEntry(table_id=id_of(P4INFO.tables, "quench_l2"))
    entry.match.add(field_id=1).exact.value = address
    if port is not None:
        entry.action.action.action_id = id_of(P4INFO.actions, "quench_forward")
        entry.action.action.params.add(param_id=1, value=port)
    return pb.Entity(table_entry=entry)


def route(info, table, prefix, action, *arguments):
    """Builds an entry whose one key is an IP prefix. A prefix of length 0 is left out."""
    entry, network = pb.TableEntry(table_id=id_of(info.tables, table)), ip_interface(prefix)
    if length := network.network.prefixlen:
        entry.match.add(field_id=1, lpm={"value": network.packed, "prefix_len": length})
    entry.action.action.action_id = id_of(info.actions, action)
    for number, value in enumerate(arguments, start=1):
        entry.action.action.params.add(param_id=number, value=value)
    return pb.Entity(table_entry=entry)


def thresholds(address):
    """Returns the values of `min` in a switch's `quench_ecn`."""
    table = {"table_entry": {"table_id": id_of(P4INFO.tables, "quench_ecn")}}
    with connect(address) as channel:
        answers = p4runtime_pb2_grpc.P4RuntimeStub(channel).Read(
            pb.ReadRequest(device_id=1, entities=[table])
        )
        calls = [e.table_entry.action.action for answer in answers for e in answer.entities]
    return {int.from_bytes(p.value) for call in calls for p in call.params if p.param_id == 1}


class Client:
    def __init__(self, election_id=1, address=P4RUNTIME):
        self.channel, self.requests = connect(address), queue.Queue()
        self.stub = p4runtime_pb2_grpc.P4RuntimeStub(self.channel)
        election = None if election_id is None else {"low": election_id}
        self.identity = {"device_id": 1, "election_id": election}
        self.requests.put(pb.StreamMessageRequest(arbitration=self.identity))
        self.answers = self.stub.StreamChannel(iter(self.requests.get, None))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.requests.put(None)
        with contextlib.suppress(grpc.RpcError):
            list(self.answers)
        self.channel.close()

    def arbitration_status(self):
        """Waits for the next arbitration update, and returns its code. The primary gets 0."""
        return next(self.answers).arbitration.status.code

    def cookie(self):
        request = pb.GetForwardingPipelineConfigRequest(device_id=1, response_type="COOKIE_ONLY")
        return self.stub.GetForwardingPipelineConfig(request).config.cookie.cookie

    def push(self, program=PROGRAM, cookie=7, action=Push.VERIFY_AND_COMMIT, info=P4INFO):
        config = {"p4info": info, "p4_device_config": program, "cookie": {"cookie": cookie}}
        config = None if action == Push.COMMIT else config
        self.stub.SetForwardingPipelineConfig(Push(**self.identity, action=action, config=config))

    def write(self, *updates):
        """Writes a batch of (type, entity) pairs, and returns the status code of each."""
        request = pb.WriteRequest(
            **self.identity, updates=[{"type": t, "entity": e} for t, e in updates]
        )
        try:
            self.stub.Write(request)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            details = dict(error.trailing_metadata())["grpc-status-details-bin"]
            outcomes = status_pb2.Status.FromString(details).details
            return [pb.Error.FromString(outcome.value).canonical_code for outcome in outcomes]
        return [0] * len(updates)

    def read(self, *entities):
        answers = self.stub.Read(pb.ReadRequest(device_id=1, entities=entities))
        return [entity for answer in answers for entity in answer.entities]


class Proxy(grpc.GenericRpcHandler):
    """A proxy for the switch that records each push, write and read, and lets `tamper` edit it."""

    def __init__(self, switch=P4RUNTIME):
        self.channel, self.requests, self.tamper = connect(switch), [], lambda request: None
        self.server = grpc.server(ThreadPoolExecutor(16), handlers=[self], options=OPTIONS)
        self.address = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"
        self.server.start()

    def service(self, call):
        kinds = {"SetForwardingPipelineConfig": Push, "Write": pb.WriteRequest}
        kind = (kinds | {"Read": pb.ReadRequest}).get(call.method.split("/")[-1])

        def inspect(data):
            if kind is None:
                return data
            self.requests.append(request := kind.FromString(data))
            self.tamper(request)
            return request.SerializeToString()

        def forward(requests, context):
            answers = self.channel.stream_stream(call.method)(map(inspect, requests))
            context.add_callback(answers.cancel)
            try:
                yield from answers
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata() or ())
                context.abort(error.code(), error.details())

        return grpc.stream_stream_rpc_method_handler(forward)

    def requests_of(self, kind):
        return [request for request in self.requests if isinstance(request, kind)]

    def close(self):
        self.server.stop(0).wait()
        self.channel.close()
