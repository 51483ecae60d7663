"""Compiled programs, and their entries by name, for P4Runtime and for STF scripts."""

from dataclasses import dataclass, field
from functools import cached_property

from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb

from . import ROOT, p4info

Match = p4info_pb2.MatchField


@dataclass
class Entry:
    """A table entry, whose values are in the order of the P4Info.

    A prefix is (value, length), a ternary match is (value, mask), and a range is (low, high).
    """

    table: str
    key: list
    action: str
    arguments: list = field(default_factory=list)
    priority: int = 0


def named(objects, name):
    return next(each for each in objects if each.preamble.name == name)


def packed(value, bits):
    return value.to_bytes((bits + 7) // 8)


class Program:
    def __init__(self, name):
        folder = ROOT / ("p4" if name == "quench" else "bmv2-tests/programs") / "compiled"
        self.json, self.info_path = folder / f"{name}.json", folder / f"{name}.p4info.txtpb"

    @cached_property
    def info(self):
        return p4info.parse(self.info_path.read_text())

    def parts(self, entry):
        table, action = named(self.info.tables, entry.table), named(self.info.actions, entry.action)
        key = zip(table.match_fields, entry.key, strict=True)
        return table, action, key, zip(action.params, entry.arguments, strict=True)

    def entity(self, entry):
        """Converts an entry for P4Runtime, where a field that matches anything is left out."""
        table, action, key, arguments = self.parts(entry)
        written = pb.TableEntry(table_id=table.preamble.id, priority=entry.priority)
        for one, value in key:
            kind, bits = one.match_type, one.bitwidth
            if kind == Match.EXACT:
                written.match.add(field_id=one.id, exact={"value": packed(value, bits)})
                continue
            first, second = (packed(part, bits) for part in value)
            if kind == Match.LPM and value[1]:
                written.match.add(field_id=one.id, lpm={"value": first, "prefix_len": value[1]})
            elif kind == Match.TERNARY and value[1]:
                written.match.add(field_id=one.id, ternary={"value": first, "mask": second})
            elif kind == Match.RANGE and value != (0, 2**bits - 1):
                written.match.add(field_id=one.id, range={"low": first, "high": second})
        written.action.action.action_id = action.preamble.id
        for one, value in arguments:
            written.action.action.params.add(param_id=one.id, value=packed(value, one.bitwidth))
        return pb.Entity(table_entry=written)

    def line(self, entry):
        """Converts an entry for STF, with numbers at full width and ternary matches in binary."""
        _, _, key, arguments = self.parts(entry)

        def number(value, one):
            return "0x" + packed(value, one.bitwidth).hex()

        def match(one, value):
            if one.match_type == Match.LPM:
                return f"{number(value[0], one)}/{value[1]}"
            if one.match_type == Match.RANGE:
                return "..".join(number(end, one) for end in value)
            if one.match_type == Match.TERNARY:
                places = reversed(range(one.bitwidth))
                return "0b" + "".join(
                    str(value[0] >> at & 1) if value[1] >> at & 1 else "*" for at in places
                )
            return number(value, one)

        words = ["add", entry.table, str(entry.priority)]
        words += [f"{one.name}:{match(one, value)}" for one, value in key]
        words += [entry.action, *(f"{one.name}:{number(value, one)}" for one, value in arguments)]
        return " ".join(words)
