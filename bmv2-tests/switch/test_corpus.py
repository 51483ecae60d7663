"""The embedded switch loads every program in the folder CORPUS that bmv2 loads: `make corpus`."""

import os
import socket
from pathlib import Path

import grpc
import pytest
from google.protobuf import any_pb2, descriptor_pool, message_factory, text_format
from p4.config.v1 import p4info_pb2, p4types_pb2

from harness import BMV2, QUENCH, Process, wait_for
from harness.p4runtime import Client
from harness.sides import NEEDS_BMV2

pytestmark = [pytest.mark.full, NEEDS_BMV2]

COMMANDS = {"embedded": [QUENCH, "switch"], "bmv2": [BMV2]}


def parse_p4info(text):
    """Parses with classes of its own, because the official ones cannot parse a map from text."""
    pool = descriptor_pool.DescriptorPool()
    for module in (any_pb2, p4types_pb2, p4info_pb2):
        pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    info = message_factory.GetMessageClass(pool.FindMessageTypeByName("p4.config.v1.P4Info"))()
    text_format.Parse(text, info, allow_unknown_field=True)
    return p4info_pb2.P4Info.FromString(info.SerializeToString())


def p4info_of(program):
    """Finds the P4Info beside a program, by the names that the public projects give it."""
    endings = [".p4info.txtpb", ".p4info.txt", "_p4info.txt", ".p4info", ".proto.txt"]
    for name in [*(program.stem + ending for ending in endings), "p4info.txt"]:
        if (path := program.with_name(name)).exists():
            return parse_p4info(path.read_text())
    return None


def is_listening():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", 9559)) == 0


def refusals(command, program, log):
    """Starts a switch with a program, and then pushes it if it has a P4Info.

    For each of the two ways, the result has None or the reason why it failed.
    """
    flags = ["--device-id", 1, "--", "--grpc-server-addr", "127.0.0.1:9559"]
    switch, info = Process(log, *command, program, *flags), p4info_of(program)
    try:
        wait_for(lambda: is_listening() or switch.child.poll() is not None, "the start or the end")
        if switch.child.poll() is not None:
            return dict.fromkeys(["started", "pushed"][: 1 + bool(info)], log.read_text()[-300:])
        if not info:
            return {"started": None}
        with Client() as client:
            client.arbitration_status()
            client.push(program.read_bytes(), info=info)
        return {"started": None, "pushed": None}
    except grpc.RpcError as error:
        return {"started": None, "pushed": error.details()}
    finally:
        switch.stop()


def test_the_embedded_switch_loads_all_that_bmv2_loads(tmp_path):
    if "CORPUS" not in os.environ:
        pytest.skip("this needs a folder with compiled programs in CORPUS")
    files = sorted(Path(os.environ["CORPUS"]).rglob("*.json"))
    programs = [path for path in files if path.is_file() and b'"header_types"' in path.read_bytes()]
    assert programs, "the folder has no bmv2 JSON"
    outcomes = {
        name: {
            (path, way): reason
            for path in programs
            for way, reason in refusals(command, path, tmp_path / "log").items()
        }
        for name, command in COMMANDS.items()
    }
    for name, own in outcomes.items():
        for way in ("started", "pushed"):
            reasons = [reason for (_, one), reason in own.items() if one == way]
            print(f"\n{name}: {reasons.count(None)} of {len(reasons)} could be {way}", end="")
    failures = [
        f"{path} could not be {way}: {reason}"
        for (path, way), reason in outcomes["embedded"].items()
        if reason is not None and outcomes["bmv2"][path, way] is None
    ]
    assert not failures, "\n".join(failures)
