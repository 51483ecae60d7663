"""What a Tofino holds under Stratum, and what it refuses.

Stratum cuts a value that is too long, and takes a key that is left out for 0. Here both are
refused, as is whatever else the P4Info forbids, so that a test sees the mistake.
"""

import functools

from google.rpc import code_pb2 as codes
from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb

Match = p4info_pb2.MatchField
KINDS = {Match.EXACT: "exact", Match.LPM: "lpm", Match.TERNARY: "ternary", Match.RANGE: "range"}
MAX_PRIORITY = (1 << 24) - 1
# The highest session id is Stratum's limit, and on Tofino 2 what the chip's 8 bits hold.
LAST_SESSION = {"tofino": 1015, "tofino2": 255}
PORTS = 512


class Refusal(Exception):
    def __init__(self, code, message):
        super().__init__(message)
        self.code = code


def require(condition, message, code=codes.INVALID_ARGUMENT):
    if not condition:
        raise Refusal(code, message)


def varint(value):
    out = bytearray()
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    return bytes([*out, value])


def field(number, data):
    """A length-delimited protobuf field. Large answers are joined from these, for speed."""
    return varint(number << 3 | 2) + varint(len(data)) + data


def number_of(data, part):
    value = int.from_bytes(data)
    require(data and value >> part.bitwidth == 0, f"{part.name} has {part.bitwidth} bits")
    return value


def shortest(value):
    return value.to_bytes(max(1, (value.bit_length() + 7) // 8))


def checked_match(match, key):
    """Checks a match and returns its values. It also strips their padding in place."""
    kind = match.WhichOneof("field_match_type")
    require(kind == KINDS.get(key.match_type), f"{key.name} takes no {kind} match")
    given, values, ones = getattr(match, kind), [], (1 << key.bitwidth) - 1
    for name in {"ternary": ("value", "mask"), "range": ("low", "high")}.get(kind, ("value",)):
        values.append(number_of(getattr(given, name), key))
        setattr(given, name, shortest(values[-1]))
    if kind == "lpm":
        require(0 <= given.prefix_len <= key.bitwidth, f"{key.name} has {key.bitwidth} bits")
        values.append(ones ^ ones >> given.prefix_len)
    if kind in ("lpm", "ternary"):
        require(values[1], f"a match of any {key.name} must be left out")
        require(values[0] & ~values[1] == 0, f"{key.name} has bits outside its mask")
    if kind == "range":
        require(values != [0, ones], f"a match of any {key.name} must be left out")
        require(values[0] <= values[1], f"the range of {key.name} is empty")
    return tuple(values)


def cell(counter_id, index, packets=0, octets=0):
    """Encodes one counter entity of a ReadResponse."""
    data = (b"\x08" + varint(octets) if octets else b"") + b"\x10" + varint(packets)
    entry = b"\x08" + varint(counter_id) + field(2, b"\x08" + varint(index)) + field(3, data)
    return field(1, field(7, entry))


@functools.cache
def empty_cells(counter_id, size):
    return [cell(counter_id, index) for index in range(size)]


def change(store, verb, key, entity, room=True):
    if verb == pb.Update.INSERT:
        require(key not in store, "Already exists", codes.ALREADY_EXISTS)
        require(room, "Not enough space", codes.RESOURCE_EXHAUSTED)
    else:
        require(key in store, "Object not found", codes.NOT_FOUND)
    if verb == pb.Update.DELETE:
        del store[key]
    else:
        store[key] = field(1, entity.SerializeToString())


class Chip:
    """A chip that was just loaded with the program of `info`. `counts` is for tests to set."""

    def __init__(self, target, info):
        self.target, self.info = target, info
        self.tables, self.actions, self.counters = (
            {each.preamble.id: each for each in objects}
            for objects in (info.tables, info.actions, info.counters)
        )
        self.entries = {table: {} for table in self.tables}
        self.groups, self.sessions = {}, {}
        # This maps a counter's name and an index to the packets and the bytes.
        self.counts = {counter.preamble.name: {} for counter in info.counters}

    def write(self, update):
        require(update.type != pb.Update.UNSPECIFIED, "Invalid update type")
        entity = update.entity
        replication = entity.packet_replication_engine_entry
        if entity.HasField("table_entry"):
            self.write_entry(update.type, entity)
        elif replication.HasField("clone_session_entry"):
            self.write_session(update.type, entity, replication.clone_session_entry)
        else:
            is_group = replication.HasField("multicast_group_entry")
            require(is_group, "Unsupported entity type", codes.UNIMPLEMENTED)
            self.write_group(update.type, entity, replication.multicast_group_entry)

    def flush(self):
        """Ends a batch of writes."""

    def transmit(self, packet):
        """Takes a packet-out. This chip runs no program, so it counts nothing."""

    def table(self, entry):
        require(entry.table_id in self.tables, f"no table has the id {entry.table_id}")
        return self.tables[entry.table_id]

    def key(self, entry):
        keys = {key.id: key for key in self.table(entry).match_fields}
        given = {match.field_id: match for match in entry.match}
        require(len(given) == len(entry.match), "a key is given twice")
        require(given.keys() <= keys.keys(), "the table has no such key")
        for key in keys.values():
            require(key.id in given or key.match_type != Match.EXACT, f"{key.name} is missing")
        if any(key.match_type in (Match.TERNARY, Match.RANGE) for key in keys.values()):
            require(0 < entry.priority <= MAX_PRIORITY, "the priority must be 1 to 2^24 - 1")
        else:
            require(entry.priority == 0, "Non-zero priority for exact/LPM match.")
        return entry.priority, *((id, checked_match(given[id], keys[id])) for id in sorted(given))

    def check_action(self, entry):
        require(entry.action.HasField("action"), "Unsupported action type", codes.UNIMPLEMENTED)
        call = entry.action.action
        scopes = {ref.id: ref.scope for ref in self.table(entry).action_refs}
        require(call.action_id in scopes, "the table has no such action")
        is_barred = scopes[call.action_id] == p4info_pb2.ActionRef.DEFAULT_ONLY
        require(not is_barred, "the action can only be the default")
        parameters = {each.id: each for each in self.actions[call.action_id].params}
        is_whole = sorted(given.param_id for given in call.params) == sorted(parameters)
        require(is_whole, "each parameter must be given once")
        for given in call.params:
            given.value = shortest(number_of(given.value, parameters[given.param_id]))

    def write_entry(self, verb, entity):
        entry = entity.table_entry
        table, held = self.table(entry), self.entries[entry.table_id]
        require(not entry.is_default_action, "defaults are not modelled", codes.UNIMPLEMENTED)
        require(not table.is_const_table, "Can't write to const table", codes.PERMISSION_DENIED)
        require(table.match_fields, "the table has no key")
        key = self.key(entry)
        if verb != pb.Update.DELETE:
            self.check_action(entry)
        change(held, verb, key, entity, room=len(held) < table.size)

    def write_session(self, verb, entity, session):
        require(1 <= session.session_id <= LAST_SESSION[self.target], "Invalid session id")
        require(0 <= session.packet_length_bytes < 1 << 16, "Packet length exceeds maximum value")
        if verb != pb.Update.DELETE:
            require(len(session.replicas) == 1, "Multiple replicas are not supported")
            require(session.class_of_service < 8, "Class of service must be smaller than 8")
            require(0 < session.replicas[0].egress_port < PORTS, "Invalid egress port")
            require(session.replicas[0].instance == 0, "Instances on Replicas are not supported")
        change(self.sessions, verb, session.session_id, entity)

    def write_group(self, verb, entity, group):
        require(1 <= group.multicast_group_id < 1 << 16, "Invalid multicast group id")
        for replica in group.replicas if verb != pb.Update.DELETE else ():
            require(replica.instance < 1 << 16, "an instance has 16 bits")
            require(not replica.port and replica.egress_port < PORTS, "Invalid egress port")
        group.replicas.sort(key=lambda replica: (replica.instance, replica.egress_port))
        change(self.groups, verb, group.multicast_group_id, entity)

    def read(self, entity):
        """Returns the encoded ReadResponse for one entity."""
        replication = entity.packet_replication_engine_entry
        if entity.HasField("counter_entry"):
            return self.read_counter(entity.counter_entry)
        if entity.HasField("table_entry"):
            entry = entity.table_entry
            if entry.table_id == 0:
                return b"".join(b"".join(held.values()) for held in self.entries.values())
            require(entry.match or not entry.HasField("action"), "Action filters are unsupported")
            held, key = self.entries[self.table(entry).preamble.id], entry.match and self.key(entry)
        elif replication.HasField("clone_session_entry"):
            held, key = self.sessions, replication.clone_session_entry.session_id
        else:
            is_group = replication.HasField("multicast_group_entry")
            require(is_group, "Unsupported entity type", codes.UNIMPLEMENTED)
            held, key = self.groups, replication.multicast_group_entry.multicast_group_id
        require(not key or key in held, "Object not found", codes.NOT_FOUND)
        return held[key] if key else b"".join(held.values())

    def read_counter(self, entry):
        require(entry.counter_id in self.counters, "a read must name one of the counters")
        counter, index = self.counters[entry.counter_id], entry.index.index
        require(0 <= index < counter.size, f"{counter.preamble.name} has {counter.size} cells")
        cells = list(empty_cells(entry.counter_id, counter.size))
        for at, counts in list(self.counts[counter.preamble.name].items()):
            cells[at] = cell(entry.counter_id, at, *counts)
        return cells[index] if entry.HasField("index") else b"".join(cells)

    def rows(self, name):
        """A table's entries, as dictionaries by the names of keys and parameters.

        A prefix is a value and a length, and `action` is the action's name.
        """
        (table,) = (each for each in self.info.tables if each.preamble.name == name)
        keys, rows = {key.id: key.name for key in table.match_fields}, []
        for entity in decoded(self.entries[table.preamble.id]):
            call = entity.table_entry.action.action
            action = self.actions[call.action_id]
            parameters = {each.id: each.name for each in action.params}
            row = {parameters[given.param_id]: int.from_bytes(given.value) for given in call.params}
            for match in entity.table_entry.match:
                prefix = int.from_bytes(match.lpm.value), match.lpm.prefix_len
                exact = int.from_bytes(match.exact.value)
                row[keys[match.field_id]] = prefix if match.HasField("lpm") else exact
            rows.append(row | {"action": action.preamble.name})
        return rows

    def mirrors(self):
        """Returns the port and the truncation length of each mirror session."""
        entities = decoded(self.sessions)
        sessions = [each.packet_replication_engine_entry.clone_session_entry for each in entities]
        return {s.session_id: (s.replicas[0].egress_port, s.packet_length_bytes) for s in sessions}

    def contents(self):
        """Returns all that was written, in a form that can be compared."""
        tables = {self.tables[id].preamble.name: dict(held) for id, held in self.entries.items()}
        return tables | {"groups": dict(self.groups), "sessions": dict(self.sessions)}


def decoded(held):
    return pb.ReadResponse.FromString(b"".join(list(held.values()))).entities
