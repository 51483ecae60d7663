"""The Tofino program's controls on a software switch, filled from `quench export tofino`."""

import functools
import json
import struct

from google.protobuf import text_format
from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb

from . import ROOT, quench
from .bench import PORTS
from .frames import SWITCH_MAC, frame, ipv4, mac
from .p4runtime import Client, id_of
from .stratum_config import p4info

COMPILED = ROOT / "bmv2-tests/tofino/compiled"
INFO = text_format.Parse((COMPILED / "wrapper.p4info.txtpb").read_text(), p4info_pb2.P4Info())

CELL_BYTES = {"tofino": 80, "tofino2": 176}
# A packet is 1500 B of IP, 14 of Ethernet, 4 of checksum and the 2 that ingress adds, rounded up to
# whole cells.
CELLS_PER_PACKET = {"tofino": 19, "tofino2": 9}
MAX_DEPTH = 2**19 - 1
# A batch is smaller than a software switch's default queue, so that no frame is dropped.
BATCH = 40

PLAIN = {ecn: frame(ipv4(ecn=ecn), size=100) for ecn in range(4)}


def fabric(chip, routed=False):
    ports = [{"id": port, "rate": "100 Gb/s", "peer": f"h{port}"} for port in PORTS]
    switch = {"name": "s1", "address": "127.0.0.1:1", "target": chip, "mac": SWITCH_MAC}
    hosts = [{"name": f"h{n}", "mac": mac(n), "ip": [f"10.0.0.{n}", f"fd00::{n}"]} for n in PORTS]
    return {
        "version": 1,
        "rtt": "20 us",
        "forwarding": "routed" if routed else "bridged",
        "switches": [switch | {"ports": ports}],
        "hosts": hosts,
    }


def at_depth(one, enqueue, dequeue=0):
    """Returns the frame with a source address that tells the wrapper its depths, in cells."""
    return one[:6] + (2 << 40 | dequeue << 20 | enqueue).to_bytes(6) + one[12:]


def probe(number, depth, draws=(0, 0), ecn=0):
    """Builds a numbered IPv4 frame at one depth.

    Its two addresses carry `draws`, which the wrapper can use in place of random numbers.
    """
    one = PLAIN[ecn]
    one = one[:18] + struct.pack("!H", number) + one[20:26] + struct.pack("!II", *draws) + one[34:]
    return at_depth(one, depth, depth)


def octets(number):
    return number.to_bytes(max(1, (number.bit_length() + 7) // 8))


@functools.cache
def padding(table):
    """Returns how many zero bits the wrapper puts before the table's `lpm` key, to fill a byte."""
    (known,) = (each for each in p4info("tofino").tables if each.preamble.name == table)
    (key,) = (field for field in known.match_fields if field.match_type == field.LPM)
    return -key.bitwidth % 8


def table_entry(table, row):
    known = next(each for each in INFO.tables if each.preamble.name == table)
    entry = pb.TableEntry(table_id=known.preamble.id)
    for field in known.match_fields:
        value = row["key"][field.name]
        if isinstance(value, int):
            entry.match.add(field_id=field.id).exact.value = octets(value)
        elif value[1]:
            lpm = {"value": octets(value[0]), "prefix_len": value[1] + padding(table)}
            entry.match.add(field_id=field.id, lpm=lpm)
    action = next(each for each in INFO.actions if each.preamble.name == row["action"])
    entry.action.action.action_id = action.preamble.id
    for param in action.params:
        entry.action.action.params.add(param_id=param.id, value=octets(row["data"][param.name]))
    return pb.Entity(table_entry=entry)


def replication(kind, ports, **identity):
    replicas = [{"egress_port": port, "instance": 1} for port in ports]
    return pb.Entity(packet_replication_engine_entry={kind: identity | {"replicas": replicas}})


class Wrapper:
    """Loads the wrapper program into a bench that has no controller, and fills its tables."""

    def __init__(self, bench, chip):
        self.bench, self.chip, self.client = bench, chip, Client()
        self.per_packet, self.held = CELLS_PER_PACKET[chip], {}
        assert self.client.arbitration_status() == 0
        self.client.push((COMPILED / f"{chip}.json").read_bytes(), info=INFO)

    def load(self, policy, queue="wrapper_dictate", layout=None):
        """Writes a policy's entries, and leaves the registers as they are.

        `queue` is the action of `wrapper_queue` that decides where depths come from.
        """
        path = self.bench.folder / "fabric.json"
        path.write_text(json.dumps(layout or fabric(self.chip)))
        exported = quench("export", "tofino", self.bench.policy(policy), "--fabric", path)
        tables = {
            table["name"]: table["entries"] for table in json.loads(exported.stdout)["tables"]
        }
        sessions, (node,) = tables["$mirror.cfg"], tables["$pre.node"]
        cut = {"bytes": sessions[0]["data"]["$max_pkt_len"]}
        tables["pipe.wrapper_queue"] = [{"key": {"on": 1}, "action": queue, "data": {}}]
        tables["pipe.wrapper_mirror"] = [{"key": {"on": 1}, "action": "wrapper_cut", "data": cut}]

        wanted = {}
        for name, rows in tables.items():
            for row in rows if name.startswith("pipe.") else ():
                key = name + json.dumps(row)
                wanted[key] = self.held.get(key) or table_entry(name.removeprefix("pipe."), row)
        for row in sessions:
            ports, number = [row["data"]["$ucast_egress_port"]], row["key"]["$sid"]
            wanted[str(row)] = replication("clone_session_entry", ports, session_id=number)
        group = tables["$pre.mgid"][0]["key"]["$MGID"]
        ports = node["data"]["$DEV_PORT"]
        wanted[str(node)] = replication("multicast_group_entry", ports, multicast_group_id=group)

        updates = [("DELETE", entity) for key, entity in self.held.items() if key not in wanted]
        updates += [("INSERT", entity) for key, entity in wanted.items() if key not in self.held]
        assert not any(self.client.write(*updates))
        self.held = wanted

    def run(self, frames):
        """Sends frames from port 1. Returns what leaves port 3, and port 1's notifications."""
        delivered, notifications = [], []
        for start in range(0, len(frames), BATCH):
            self.bench.send(1, *(batch := frames[start : start + BATCH]))
            delivered += [self.bench.receive(3) for _ in batch]
            notifications += self.drain(1)
        return delivered, notifications

    def drain(self, port):
        """Returns all that is queued for `port`.

        The frame that marks the end comes from a group address, which is never sampled.
        """
        last = frame(destination=port, size=60)[:6] + b"\x03\0\0\0\0\0\x88\xb5the end".ljust(54)
        self.bench.send(2 if port == 1 else 1, last)
        return list(iter(lambda: self.bench.receive(port), last))

    def count(self, counter, *indices):
        cell = {"counter_id": id_of(INFO.counters, counter)}
        asked = [pb.Entity(counter_entry=cell | {"index": {"index": at}}) for at in indices]
        return [entity.counter_entry.data.packet_count for entity in self.client.read(*asked)]

    def close(self):
        self.client.__exit__()
