"""The tables, actions and counters of the P4 programs, from p4c's P4Info."""

from google.protobuf import text_format
from p4.config.v1.p4info_pb2 import MatchField, P4Info

from harness import ROOT


def facts():
    for target, folder in (("v1model", ""), ("tofino", "tofino"), ("tofino2", "tofino2")):
        text = (ROOT / "p4/compiled" / folder / "quench.p4info.txtpb").read_text()
        info = text_format.Parse(text, P4Info(), allow_unknown_field=True)
        actions = {action.preamble.id: action for action in info.actions}
        for table in info.tables:
            name = f"{target} table {table.preamble.name}"
            kind = MatchField.MatchType.Name
            key = (f"{it.name}:{it.bitwidth}:{kind(it.match_type)}" for it in table.match_fields)
            yield f"{name} has the key {' '.join(key)}"
            for action in (actions[reference.id] for reference in table.action_refs):
                parameters = " ".join(f"{it.name}:{it.bitwidth}" for it in action.params)
                yield f"{name} has the action {action.preamble.name}({parameters})"
        yield from (f"{target} counter {counter.preamble.name}" for counter in info.counters)
