"""Seeded random entries and frames give the same bytes and counters on both switches."""

import contextlib
import random
import shutil
import struct
from itertools import zip_longest

import pytest
from p4.v1 import p4runtime_pb2 as pb
from scapy.utils import checksum

from harness import BMV2, QUENCH, Process, run, wait_for
from harness.bench import PORTS, add_veth_pair, pending_frames, tap
from harness.p4runtime import Client
from harness.programs import Entry, Match, Program, named

pytestmark = [
    pytest.mark.quiet,
    pytest.mark.skipif(
        not shutil.which(BMV2), reason=f"{BMV2} is not on PATH, so there is no peer"
    ),
]

# Frames and entries draw from the same few values for each width, so that they meet.
POOLS = {
    4: range(16),
    6: [0, 10, 46],
    8: [6, 17, 1],
    9: [0, *PORTS * 3],
    16: [53, 80, 5001, 8935, 8936],
    19: [500, 1000],
    32: [10 << 24 | net << 8 | host for net in (0, 1, 130) for host in (1, 2, 200)],
    48: [2 << 40 | host for host in range(5)] + [2**48 - 1],
    128: [0xFD << 120 | net << 64 | host for net in (0, 1) for host in (1, 2**63)],
}
# No packet depends on chance, on the time or on a queue, which stays below every threshold.
CERTAIN = {"sampling": [0, 2**31], "sampling_step": [0], "offset_shift": [0, 1], "delta_shift": [0]}
TIMED = {"quench_virtual_queues", "quench_rem", "quench_rcp", "quench_groups", "quench_monitors"}


class Side:
    def __init__(self, command, name, port, folder):
        self.name, address = name, f"127.0.0.1:{port}"
        for one in PORTS:
            add_veth_pair(f"{name}-host{one}", f"{name}-port{one}")
        self.sockets = {one: tap(f"{name}-host{one}") for one in PORTS}
        flags = [word for one in PORTS for word in ("-i", f"{one}@{name}-port{one}")]
        flags += ["--no-p4", "--device-id", 1, "--", "--grpc-server-addr", address]
        self.process = Process(folder / f"{name}.log", *command, *flags)
        self.client, self.sent = Client(address=address), {one: [] for one in PORTS}
        self.client.arbitration_status()

    def frames(self):
        for port, raw in self.sockets.items():
            self.sent[port] += [frame.hex() for frame in pending_frames(raw)]
        return self.sent

    def counts(self, counter):
        cells = [{"counter_id": counter.preamble.id, "index": {"index": at}} for at in range(4)]
        found = self.client.read(*(pb.Entity(counter_entry=cell) for cell in cells))
        return [
            (one.counter_entry.data.packet_count, one.counter_entry.data.byte_count)
            for one in found
        ]

    def counters(self, info):
        counts = {one.preamble.name: self.counts(one) for one in info.counters if one.size <= 512}
        for counter in info.direct_counters:
            asked = {"table_id": counter.direct_table_id, "counter_data": {}}
            entries = [one.table_entry for one in self.client.read(pb.Entity(table_entry=asked))]
            counts[counter.preamble.name] = {one.priority: one.counter_data for one in entries}
        return counts

    def close(self):
        self.process.stop()
        self.client.__exit__()
        for port, raw in self.sockets.items():
            raw.close()
            run("ip", "link", "delete", f"{self.name}-host{port}")


@pytest.fixture
def sides(tmp_path):
    both = [Side([QUENCH, "switch"], "own", 9559, tmp_path), Side([BMV2], "bmv2", 9558, tmp_path)]
    yield both
    for side in both:
        side.close()


def draw(chance, bits):
    return chance.choice(POOLS.get(bits, range(min(3, 2**bits))))


def match(chance, field):
    bits, value = field.bitwidth, draw(chance, field.bitwidth)
    if field.match_type == Match.LPM:
        free = chance.choice([0, 1, 7, 8, 15, bits // 2, bits])
        return value >> free << free, bits - free
    if field.match_type == Match.TERNARY:
        mask = chance.choice([0, 2**bits - 1, chance.getrandbits(bits)])
        return value & mask, mask
    if field.match_type == Match.RANGE:
        return tuple(sorted([value, chance.choice([0, 2**bits - 1, draw(chance, bits)])]))
    return value


def entries(chance, info):
    actions = {action.preamble.id: action for action in info.actions}
    for table in [table for table in info.tables if table.preamble.name not in TIMED]:
        keys = sorted({tuple(match(chance, one) for one in table.match_fields) for _ in range(12)})
        has_ranks = any(one.match_type == Match.TERNARY for one in table.match_fields)
        allowed = [actions[one.id] for one in table.action_refs if one.scope != one.DEFAULT_ONLY]
        for key, rank in zip(keys, chance.sample(range(1, 99), len(keys)), strict=True):
            action = chance.choice(allowed)
            values = [
                chance.choice(CERTAIN.get(one.name, [draw(chance, one.bitwidth)]))
                for one in action.params
            ]
            yield Entry(table.preamble.name, key, action.preamble.name, values, rank * has_ranks)


def frame(chance):
    def field(bits):
        return draw(chance, bits).to_bytes(bits // 8)

    rest = field(16) + field(16) + chance.randbytes(chance.randrange(80))
    service, hops = draw(chance, 6) << 2 | chance.randrange(4), chance.choice([0, 1, 2, 64, 64, 64])
    protocol = chance.choice([6, 6, 17, 17, 1, 253])
    if chance.random() < 0.75:
        words = chance.choice([5] * 8 + [4, 6, 15])
        start = struct.pack(
            "!BBHIBB", 0x40 | words, service, 20 + len(rest), 7 << 16, hops, protocol
        )
        ends = field(32) + field(32)
        packet = b"\x08\x00" + start + checksum(start + ends).to_bytes(2) + ends + rest
    else:
        start = struct.pack("!IHBB", 6 << 28 | service << 20, len(rest), protocol, hops)
        packet = b"\x86\xdd" + start + field(128) + field(128) + rest
    tags = [b"\x81\x00\x60\x07", b"\x22\xe9\x00\x01", b"\x88\xa8\x00\x09", b"\x22\xe7\0\0"]
    tags = chance.choices(tags, k=chance.choice([0] * 12 + [1, 1, 2, 5]))
    data = bytearray(field(48) + field(48) + b"".join(tags) + packet)
    for _ in range(chance.choice([0, 0, 0, 1, 4])):
        data[chance.randrange(14, len(data))] = chance.randrange(256)
    # The kernel drops a frame that ends within its first tag.
    return bytes(
        data[: chance.randrange(20 if tags else 14, 60)] if chance.random() < 0.15 else data
    )


@pytest.mark.parametrize("name", ["quench", "router", "acl", "sketch"])
def test_both_switches_do_the_same(sides, name):
    (own, peer), program, forwarded = sides, Program(name), 0
    arrivals = named(
        program.info.counters, "quench_port_received" if name == "quench" else "port_received"
    )
    flood = {
        "multicast_group_id": 1,
        "replicas": [{"egress_port": port, "instance": 1} for port in PORTS],
    }
    for seed in range(8):
        chance = random.Random(seed)
        entities = [program.entity(entry) for entry in entries(chance, program.info)]
        entities.append(pb.Entity(packet_replication_engine_entry={"multicast_group_entry": flood}))
        for side in sides:
            side.client.push(program.json.read_bytes(), info=program.info)
            assert not any(side.client.write(*[(pb.Update.INSERT, one) for one in entities]))
        for total in range(50, 501, 50):
            # Frames from several ports would reach bmv2's pipeline in any order.
            port, frames = chance.choice(PORTS), [frame(chance) for _ in range(50)]
            for side in sides:
                for one in frames:
                    side.sockets[port].send(one)
                wait_for(
                    lambda side=side, total=total: (
                        sum(n for n, _ in side.counts(arrivals)) == total
                    ),
                    "arrivals",
                )
            with contextlib.suppress(AssertionError):
                wait_for(lambda: own.frames() == peer.frames(), "the same frames", timeout=10)
            for one in PORTS:
                for ours, theirs in zip_longest(own.frames()[one], peer.frames()[one]):
                    assert ours == theirs, f"seed {seed}, port {one}:\n{ours}\n{theirs}"
        assert own.counters(program.info) == peer.counters(program.info), f"seed {seed}"
        # bmv2 would keep the replicas over the next push.
        assert not any(peer.client.write((pb.Update.DELETE, entities[-1])))
        forwarded += sum(map(len, own.sent.values()))
        own.sent, peer.sent = ({port: [] for port in PORTS} for _ in sides)
    assert forwarded > 200
