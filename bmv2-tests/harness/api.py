"""A client of `quench.v1`, generated from its .proto files as a user would."""

import functools
import importlib
import queue
import sys
import tempfile
import types

import grpc

from . import ROOT, run
from .p4runtime import OPTIONS

PROTO = ROOT / "proto/api/proto"


@functools.cache
def generated():
    """Compiles the .proto files, and returns all their messages and stubs in one namespace."""
    names = {}
    with tempfile.TemporaryDirectory() as out:
        files = sorted(PROTO.glob("quench/v1/*.proto"))
        outputs = [f"--python_out={out}", f"--grpc_python_out={out}"]
        run(sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO}", *outputs, *files)
        sys.path.insert(0, out)
        for module in (f"{file.stem}{end}" for file in files for end in ("_pb2", "_pb2_grpc")):
            names |= vars(importlib.import_module(f"quench.v1.{module}"))
        sys.path.remove(out)
    return types.SimpleNamespace(**names)


def channel(address, credentials=None):
    if credentials:
        return grpc.secure_channel(address, credentials, OPTIONS)
    return grpc.insecure_channel(address, OPTIONS)


class Agent:
    """A fake agent, which opens an agent's stream and sends whatever the test tells it to."""

    def __init__(self, address, name, credentials=None, **hello):
        self.channel, self.reports = channel(address, credentials), queue.Queue()
        self.report(name=name, **hello)
        self.settings = generated().AgentsStub(self.channel).Watch(iter(self.reports.get, None))

    def report(self, **fields):
        self.reports.put(generated().AgentReport(**fields))

    def confirm(self):
        """Receives the next settings, reports their revision as applied, and returns them."""
        settings = next(self.settings)
        self.report(revision=settings.revision)
        return settings

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.reports.put(None)
        self.channel.close()


def rpc_error(call, *arguments):
    """Makes a call that must fail, and returns its error as `CODE: message`."""
    try:
        call(*arguments)
    except grpc.RpcError as error:
        return f"{error.code().name}: {error.details()}"
    raise AssertionError("the call succeeded")
