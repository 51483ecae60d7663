"""Device configs in Stratum's format, `BfPipelineConfig`, and how Stratum loads one."""

import functools
import json

from google.protobuf import empty_pb2, message, text_format, unknown_fields
from google.rpc import code_pb2 as codes
from p4.config.v1 import p4info_pb2

from . import ROOT
from .stratum_chip import Refusal, field, require

CHIPS = ("tofino", "tofino2")


@functools.cache
def p4info(target):
    text = (ROOT / "p4/compiled" / target / "quench.p4info.txtpb").read_text()
    return text_format.Parse(text, p4info_pb2.P4Info())


def schema(target):
    """The compiler's `bfrt.json`."""
    return json.loads((ROOT / "p4/compiled" / target / "bfrt.json").read_text())


def device_config(target, tables=None, binary=b"registers"):
    """Builds a device config. Its `context.json` has only the target, and `binary` is a dummy."""
    context = json.dumps({"target": target, "tables": []}).encode()
    profile = field(1, b"pipe") + field(2, context) + field(3, binary) + field(4, bytes(range(4)))
    tables = json.dumps(tables or schema(target)).encode()
    return field(1, b"quench") + field(2, tables) + field(3, profile)


def fields(data):
    """The fields of a protobuf message, by number."""
    try:
        found = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(data))
    except message.DecodeError:
        raise Refusal(codes.INVALID_ARGUMENT, "Unknown format for p4_device_config.") from None
    return {each.field_number: each.data for each in found}


def verify(config):
    """Makes all the checks that Stratum makes before it resets the chip."""
    require(config.HasField("p4info"), "Missing P4 info")
    require(config.p4_device_config, "Missing P4 device config")
    fields(config.p4_device_config)


def check_load(target, config):
    """Makes the checks that can fail only after Stratum has reset the chip."""
    parts, info = fields(config.p4_device_config), config.p4info
    require(2 in parts and 3 in parts, "the device config has no pipeline")
    built_for = json.loads(fields(parts[3])[2])["target"]
    require(built_for == target, f"'bf_pal_device_add' failed: it is for {built_for}")
    tables = json.loads(parts[2])["tables"]
    for each in (*info.tables, *info.counters, *info.registers):
        # Stratum takes the same id, or else the first name that contains this one.
        name, same = each.preamble.name, [t for t in tables if t["id"] == each.preamble.id]
        found = [table["name"] for table in same or tables if same or name in table["name"]]
        require(found, f"Unable to find bfrt ID for P4Info entity {name}", codes.INTERNAL)
        require(len(found) == 1, f"{name} could be taken for any of {found}", codes.INTERNAL)
    named = [each.preamble for each in (*info.tables, *info.actions, *info.counters)]
    named += [register.preamble for register in info.registers]
    for part in ("id", "name"):
        is_unique = len({getattr(each, part) for each in named}) == len(named)
        require(is_unique, f"a P4Info {part} is not unique")
