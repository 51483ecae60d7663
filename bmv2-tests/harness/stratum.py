"""A P4Runtime server that behaves as Stratum does on a Tofino, for any P4Info.

It follows the source of the revision that docs/guides/stratum.md names, and forwards no packets.
"""

import queue
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.rpc import code_pb2 as codes
from google.rpc import status_pb2
from p4.v1 import p4runtime_pb2 as pb

from .p4runtime import Push
from .stratum_chip import Chip, Refusal, require
from .stratum_config import check_load, verify

NODE = 1
MAX_STREAMS = 5
OPTIONS = [("grpc.max_receive_message_length", 256 << 20)]
STATUS = {code.value[0]: code for code in grpc.StatusCode}


def id_of(request):
    return request.election_id.high << 64 | request.election_id.low


class Election:
    """Unlike bmv2, Stratum remembers the highest id, and promotes no backup."""

    def __init__(self):
        self.streams, self.highest = {}, 0

    def arbitrate(self, answers, update):
        require(update.device_id, "Invalid node (aka device) ID.")
        require(id_of(update), "Invalid election ID.")
        unknown = f"Node with ID {update.device_id} is unknown"
        require(update.device_id == NODE, unknown, codes.NOT_FOUND)
        full = f"Cannot have more than {MAX_STREAMS} controllers"
        require(len(self.streams) < MAX_STREAMS, full, codes.RESOURCE_EXHAUSTED)
        others = [held for stream, held in self.streams.items() if stream is not answers]
        require(id_of(update) not in others, "Election ID is already used by another connection")
        concerns_all = self.streams.get(answers) == self.highest or id_of(update) >= self.highest
        self.streams[answers], self.highest = id_of(update), max(self.highest, id_of(update))
        self.notify(self.streams if concerns_all else [answers])

    def leave(self, answers):
        if self.streams.pop(answers, None) == self.highest:
            self.notify(self.streams)

    def notify(self, streams):
        backup = codes.ALREADY_EXISTS if self.highest in self.streams.values() else codes.NOT_FOUND
        highest = {"high": self.highest >> 64, "low": self.highest % (1 << 64)}
        for answers in streams:
            code = codes.OK if self.streams[answers] == self.highest else backup
            update = {"device_id": NODE, "election_id": highest, "status": {"code": code}}
            answers.put(pb.StreamMessageResponse(arbitration=update))

    def authorize(self, request):
        require(id_of(request), "Invalid election ID.")
        is_primary = id_of(request) == self.highest and self.highest in self.streams.values()
        denied = "Only the primary connection can issue requests"
        require(is_primary and request.device_id == NODE, denied, codes.PERMISSION_DENIED)


def attempt(work, *arguments):
    """Calls `work`, and returns its result and its status as a batch reports it."""
    try:
        return work(*arguments), pb.Error()
    except Refusal as refusal:
        return None, pb.Error(canonical_code=refusal.code, message=str(refusal))


def report(context, verb, outcomes):
    if any(outcome.canonical_code for outcome in outcomes):
        text = f"One or more {verb} operations failed."
        status = status_pb2.Status(code=codes.UNKNOWN, message=text)
        for outcome in outcomes:
            status.details.add().Pack(outcome)
        context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
        context.abort(grpc.StatusCode.UNKNOWN, text)


class Stratum:
    """`target` is the chip that it has, and `make_chip` loads a P4Info into one.

    `resets` counts the loads, `writes` the updates, `refused` has the reason for each update or
    read that failed, and `syncs` counts by id how often a counter was fetched from the chip.
    """

    def __init__(self, target, address, make_chip=Chip):
        self.target, self.address, self.make_chip = target, address, make_chip
        self.config, self.lock = None, threading.RLock()
        self.resets, self.writes, self.refused, self.syncs = 0, 0, [], Counter()
        self.start()

    def start(self):
        """Stratum loads the pipeline that it saved, with empty tables."""
        self.election = Election()
        self.chip = self.config and self.make_chip(self.target, self.config.p4info)
        calls = {
            "SetForwardingPipelineConfig": (self.push, Push),
            "GetForwardingPipelineConfig": (self.pipeline, pb.GetForwardingPipelineConfigRequest),
            "Write": (self.write, pb.WriteRequest),
            "Read": (self.read, pb.ReadRequest),
        }
        handlers = {name: self.handler(*call) for name, call in calls.items()}
        handlers["StreamChannel"] = grpc.stream_stream_rpc_method_handler(
            self.stream, pb.StreamMessageRequest.FromString, lambda m: m.SerializeToString()
        )
        service = grpc.method_handlers_generic_handler("p4.v1.P4Runtime", handlers)
        self.server = grpc.server(ThreadPoolExecutor(16), handlers=[service], options=OPTIONS)
        self.server.add_insecure_port(self.address)
        self.server.start()

    def stop(self):
        self.server.stop(0).wait()

    def restart(self):
        self.stop()
        self.start()

    def handler(self, method, kind):
        """Wraps `method`, which yields its answers already encoded, as a gRPC handler."""

        def serve(request, context):
            try:
                require(request.device_id, "Invalid device ID.")
                yield from method(request, context)
            except Refusal as refusal:
                context.abort(STATUS[refusal.code], str(refusal))

        return grpc.unary_stream_rpc_method_handler(serve, kind.FromString)

    def stream(self, requests, context):
        election, answers = self.election, queue.Queue()

        def listen():
            ending = None
            try:
                for request in requests:
                    with self.lock:
                        if not request.HasField("packet"):
                            election.arbitrate(answers, request.arbitration)
                        elif self.chip and election.streams.get(answers) == election.highest:
                            self.chip.transmit(request.packet)
            except Refusal as refusal:
                ending = refusal
            except grpc.RpcError:
                pass
            with self.lock:
                election.leave(answers)
            answers.put(ending)

        threading.Thread(target=listen, daemon=True).start()
        for answer in iter(answers.get, None):
            if isinstance(answer, Refusal):
                context.abort(STATUS[answer.code], str(answer))
            yield answer

    def load(self, config):
        """After a load that fails, Stratum still names the pipeline from before."""
        verify(config)
        self.resets, self.chip = self.resets + 1, None
        check_load(self.target, config)
        self.chip, self.config = self.make_chip(self.target, config.p4info), config

    def push(self, request, _):
        with self.lock:
            self.election.authorize(request)
            if request.action == Push.VERIFY:
                verify(request.config)
            else:
                is_known = request.action == Push.VERIFY_AND_COMMIT
                require(is_known, "the action is not supported", codes.UNIMPLEMENTED)
                self.load(request.config)
        yield b""

    def require_pipeline(self, request):
        none = "No valid forwarding pipeline config has been pushed"
        require(self.config and request.device_id == NODE, none, codes.FAILED_PRECONDITION)

    def pipeline(self, request, _):
        with self.lock:
            self.require_pipeline(request)
            config = pb.ForwardingPipelineConfig(cookie=self.config.cookie)
            if request.response_type in (request.ALL, request.P4INFO_AND_COOKIE):
                config.p4info.CopyFrom(self.config.p4info)
            if request.response_type in (request.ALL, request.DEVICE_CONFIG_AND_COOKIE):
                config.p4_device_config = self.config.p4_device_config
        yield pb.GetForwardingPipelineConfigResponse(config=config).SerializeToString()

    def each(self, verb, items):
        """Applies `verb` to every item, even after one has failed."""
        require(self.chip, "the chip has no program", codes.INTERNAL)
        done = [attempt(getattr(self.chip, verb), item) for item in items]
        self.refused += [outcome.message for _, outcome in done if outcome.canonical_code]
        return [result for result, _ in done], [outcome for _, outcome in done]

    def write(self, request, context):
        with self.lock:
            self.require_pipeline(request)
            self.election.authorize(request)
            require(request.atomicity == request.CONTINUE_ON_ERROR, "atomicity is not supported")
            self.writes += len(request.updates)
            _, outcomes = self.each("write", request.updates)
            self.chip.flush()
        report(context, "write", outcomes)
        yield b""

    def read(self, request, context):
        with self.lock:
            self.require_pipeline(request)
            counters = [e.counter_entry for e in request.entities if e.HasField("counter_entry")]
            self.syncs.update(entry.counter_id for entry in counters)
            answers, outcomes = self.each("read", request.entities)
        yield from (answer for answer in answers if answer is not None)
        # Stratum ends each read with an answer that is empty.
        yield b""
        report(context, "read", outcomes)
