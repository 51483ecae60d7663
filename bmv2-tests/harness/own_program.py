"""Pushes and fills `examples/own-program`, as the owner of an external pipeline would."""

from google.protobuf import text_format
from p4.v1 import p4runtime_pb2 as pb

from . import ROOT
from .frames import mac, octets
from .p4runtime import P4INFO, Client, route

EXAMPLE = ROOT / "examples/own-program"
PROGRAM = (EXAMPLE / "compiled/router.json").read_bytes()
INFO = text_format.Parse((EXAMPLE / "compiled/router.p4info.txtpb").read_text(), type(P4INFO)())


def to_host(number):
    hop = bytes([number]), octets(mac(number))
    return route(INFO, "RouterIngress.routes", f"10.0.0.{number}/32", "RouterIngress.forward", *hop)


def install(info=INFO, program=PROGRAM, entries=()):
    """Pushes with an election id above the controller's, so that it cannot be in the way."""
    with Client(1 << 63) as owner:
        assert owner.arbitration_status() == 0
        owner.push(program, info=info)
        updates = [(pb.Update.INSERT, entity) for entity in [*map(to_host, (1, 2, 3)), *entries]]
        assert owner.write(*updates) == [0] * len(updates)
