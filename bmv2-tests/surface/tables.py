"""The P4 tables and controls that the manual shows, read from p4c's P4Info and the sources.

Widths, action parameters and counters are left out. They are private to a program and the
controller of the same release, which refuses a table from another one.
"""

import re

from p4.config.v1.p4info_pb2 import MatchField, P4Info

from harness import ROOT
from harness.p4info import parse

# The manual lists every table. It leaves out the default actions of v1model, and of Tofino it shows
# only the actions that differ from those of v1model.
V1MODEL_DEFAULTS = {
    "NoAction",
    "quench_flood",
    "quench_refuse",
    "quench_skip",
    "quench_unprotected",
}
TOFINO_ACTIONS = re.compile(r"quench_(mark|sample)(_at_dequeue)?")


def p4info(folder: str) -> P4Info:
    text = (ROOT / "p4/compiled" / folder / "quench.p4info.txtpb").read_text()
    return parse(text, allow_unknown_field=True)


def action_names(info: P4Info, table) -> list[str]:
    names = {action.preamble.id: action.preamble.name for action in info.actions}
    return [names[reference.id] for reference in table.action_refs]


def facts():
    info = p4info("")
    for table in info.tables:
        subject = f"v1model table {table.preamble.name}"
        kind = MatchField.MatchType.Name
        key = " ".join(f"{field.name}:{kind(field.match_type)}" for field in table.match_fields)
        yield f"{subject} has the key {key}"
        for action in set(action_names(info, table)) - V1MODEL_DEFAULTS:
            yield f"{subject} has the action {action}"
    for chip in ("tofino", "tofino2"):
        info = p4info(chip)
        for table in info.tables:
            yield (subject := f"{chip} table {table.preamble.name}")
            for action in filter(TOFINO_ACTIONS.fullmatch, action_names(info, table)):
                yield f"{subject} has the action {action}"
    for source in (ROOT / "p4/include/quench").glob("*.p4"):
        controls = re.findall(r"^control (\w+)", source.read_text(), re.M)
        yield from (f"control {name}" for name in controls)
