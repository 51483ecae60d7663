"""Seeded random entries and frames give the same bytes and counters on both switches."""

import random
import struct

import pytest
from p4.v1 import p4runtime_pb2 as pb
from scapy.utils import checksum

from harness import wait_for
from harness.bench import PORTS
from harness.programs import Entry, Match, Program, named
from harness.sides import NEEDS_BMV2, assert_same_frames, both_switches

pytestmark = [pytest.mark.quiet, NEEDS_BMV2]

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
# Frames in different queues leave in an order that depends on the time.
TIMED |= {"quench_queues", "quench_notification_queues"}


def counts(side, counter):
    cells = [
        {"counter_id": counter.preamble.id, "index": {"index": at}}
        for at in range(min(4, counter.size))
    ]
    found = side.client.read(*(pb.Entity(counter_entry=cell) for cell in cells))
    return [
        (one.counter_entry.data.packet_count, one.counter_entry.data.byte_count) for one in found
    ]


def counters(side, info):
    found = {one.preamble.name: counts(side, one) for one in info.counters if one.size <= 512}
    for counter in info.direct_counters:
        asked = {"table_id": counter.direct_table_id, "counter_data": {}}
        entries = [one.table_entry for one in side.client.read(pb.Entity(table_entry=asked))]
        found[counter.preamble.name] = {one.priority: one.counter_data for one in entries}
    return found


@pytest.fixture
def sides(tmp_path):
    with both_switches(tmp_path) as both:
        yield both


def draw(chance, bits):
    return chance.choice(POOLS.get(bits, range(min(3, 2**bits))))


def match(chance, field):
    bits, value = field.bitwidth, draw(chance, field.bitwidth)
    if field.match_type == Match.LPM:
        free = min(bits, chance.choice([0, 1, 7, 8, 15, bits // 2, bits]))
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
                        sum(n for n, _ in counts(side, arrivals)) == total
                    ),
                    "arrivals",
                )
            assert_same_frames(own, peer, f"seed {seed}")
        assert counters(own, program.info) == counters(peer, program.info), f"seed {seed}"
        # bmv2 would keep the replicas over the next push.
        assert not any(peer.client.write((pb.Update.DELETE, entities[-1])))
        forwarded += sum(map(len, own.sent.values()))
        own.sent, peer.sent = ({port: [] for port in PORTS} for _ in sides)
    assert forwarded > 200
