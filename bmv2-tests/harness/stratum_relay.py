"""A Stratum whose chip is a real switch that runs the Tofino program's v1model wrapper.

    python -m harness.stratum_relay CHIP ADDRESS SWITCH

It serves at ADDRESS, and becomes the primary of the bmv2 or embedded switch at SWITCH.
"""

import functools
import sys

from p4.v1 import p4runtime_pb2 as pb

from .p4runtime import Client
from .stratum import Stratum
from .stratum_chip import Chip, varint
from .tofino import CELLS_PER_PACKET, COMPILED, INFO, padding, table_entry

# The chip counts the check sequence, and at egress the bridged metadata too.
OVERHEADS = {"quench_port_received": 4, "quench_port_sent": 6}


def ids(ours, theirs):
    """Maps the id of each object in both P4Infos to its id in `theirs`, with its parts' ids."""

    def parts(of):
        return getattr(of, "match_fields", None) or getattr(of, "params", ())

    found, by_name = {}, {each.preamble.name: each for each in theirs}
    for own in filter(lambda own: own.preamble.name in by_name, ours):
        other = by_name[own.preamble.name]
        names = {part.name: part.id for part in parts(other)}
        found[own.preamble.id] = other.preamble.id, {p.id: names[p.name] for p in parts(own)}
    return found


class Relay(Chip):
    def __init__(self, client, target, info):
        super().__init__(target, info)
        self.client, self.ids, self.length, self.pending = client, {}, None, []
        for kind in ("tables", "actions", "counters"):
            self.ids |= ids(getattr(info, kind), getattr(INFO, kind))
        # bmv2 keeps sessions and groups through a push, although its server forgets them.
        kinds = ("clone_session_entry", "multicast_group_entry")
        held = client.read(*(pb.Entity(packet_replication_engine_entry={k: {}}) for k in kinds))
        self.pending += [(pb.Update.DELETE, entity) for entity in held]
        self.flush()
        client.push((COMPILED / f"{target}.json").read_bytes(), info=INFO)
        self.set("wrapper_queue", "wrapper_scale", cells=CELLS_PER_PACKET[target])
        self.flush()

    def set(self, table, action, **data):
        row = {"key": {"on": 1}, "action": action, "data": data}
        self.pending.append((pb.Update.INSERT, table_entry(table, row)))

    def write(self, update):
        super().write(update)
        entity = update.entity
        if entity.HasField("table_entry"):
            entry, call = entity.table_entry, entity.table_entry.action.action
            name = self.tables[entry.table_id].preamble.name
            entry.table_id, keys = self.ids[entry.table_id]
            call.action_id, parameters = self.ids[call.action_id]
            for match in entry.match:
                match.field_id = keys[match.field_id]
                if match.HasField("lpm"):
                    match.lpm.prefix_len += padding(name)
            for given in call.params:
                given.param_id = parameters[given.param_id]
        elif entity.packet_replication_engine_entry.HasField("clone_session_entry"):
            session = entity.packet_replication_engine_entry.clone_session_entry
            if self.length is None:
                self.length = session.packet_length_bytes
                self.set("wrapper_mirror", "wrapper_cut", bytes=self.length)
            assert session.packet_length_bytes == self.length, "the wrapper has one length"
            session.packet_length_bytes = 0
        self.pending.append((update.type, entity))

    def flush(self):
        updates, self.pending = self.pending, []
        outcomes = zip(self.client.write(*updates), updates, strict=True)
        refused = [(code, update) for code, update in outcomes if code]
        assert not refused, f"the wrapper refused {refused[0]}"

    def transmit(self, packet):
        self.client.requests.put(pb.StreamMessageRequest(packet=packet))

    def read_counter(self, entry):
        super().read_counter(entry)
        own, (theirs, _) = entry.counter_id, self.ids[entry.counter_id]
        entry.counter_id = theirs
        request = pb.ReadRequest(device_id=1, entities=[{"counter_entry": entry}])
        read = self.client.channel.unary_stream("/p4.v1.P4Runtime/Read")
        # Decoding thousands of cells would starve the switch. All counter ids are equally long.
        old, new = (b"\x08" + varint(id) for id in (theirs, own))
        encoded = b"".join(read(request.SerializeToString())).replace(old, new)
        if not (overhead := OVERHEADS.get(self.counters[own].preamble.name)):
            return encoded
        answer = pb.ReadResponse.FromString(encoded)
        for data in (entity.counter_entry.data for entity in answer.entities):
            data.byte_count += overhead * data.packet_count
        return answer.SerializeToString()


def main(target, address, switch):
    with Client(1 << 63, switch) as client:
        assert client.arbitration_status() == 0
        stratum = Stratum(target, address, functools.partial(Relay, client))
        print("serving", flush=True)
        stratum.server.wait_for_termination()


if __name__ == "__main__":
    main(*sys.argv[1:])
