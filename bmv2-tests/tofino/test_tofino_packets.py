"""The Tofino program's forwarding, notifications and telemetry, on the software switches."""

import struct
from collections import Counter

import pytest
from scapy.layers.inet import IP, UDP, IPOption_NOP
from scapy.layers.l2 import Dot1Q

from harness import wait_for
from harness.bench import pending_frames
from harness.frames import (
    CE,
    ECT1,
    SWITCH_MAC,
    frame,
    from_router,
    in_udp,
    ipv4,
    ipv6,
    notification,
    octets,
    to_router,
)
from harness.tofino import CELL_BYTES, MAX_DEPTH, at_depth, fabric

pytestmark = pytest.mark.quiet

POINT = "qcn: {qeq: 1 pkt, sampling: 100%}"


def message(wrapper, sampled, depths, tags=0, priority=0, quoted=64):
    """The CNM at a feedback of 63. `depths` are Qold and Q in cells, and Qeq is one packet."""
    cells = (wrapper.per_packet - depths[1], depths[1] - depths[0])
    offset, delta = (each * CELL_BYTES[wrapper.chip] // 64 for each in cells)
    head = struct.pack("!H6sHhhH", 63, octets(SWITCH_MAC), 3, offset, delta, priority << 13)
    return head + sampled[:6] + struct.pack("!H", quoted) + sampled[12 + tags :][:quoted]


def assert_starts(found, expected):
    """Allows for the mirror's trailer, which has at most 13 bytes unless the quote is short."""
    assert [one[: len(start)] for one, start in zip(found, expected, strict=True)] == expected
    assert len(found[0]) - len(expected[0]) <= 13


def test_native_notifications(wrapper):
    wrapper.load(POINT)
    plain = frame(ipv4())
    tags = [b"", bytes.fromhex("8100c009"), bytes.fromhex("8100c00922e9beef"), b"", b""]
    tagged = frame(Dot1Q(vlan=9, prio=3, dei=1), ipv4())
    frames = [plain, tagged, tagged[:16] + tags[2][4:] + tagged[16:200], frame(ipv4(), size=60)]
    frames.append(plain[:12] + b"\x88\xb5" + plain[14:])
    frames = [at_depth(one, 0, 200 * n) for n, one in enumerate(frames, start=1)]
    details = [(0, 64), (3, 64), (3, 64), (0, 48), (0, 40)]
    expected = [
        one[6:12]
        + octets(SWITCH_MAC)
        + tag
        + b"\x22\xe7"
        + message(wrapper, one, (200 * n, 200 * n + 200), len(tag), *detail)
        for n, (one, tag, detail) in enumerate(zip(frames, tags, details, strict=True))
    ]
    delivered, found = wrapper.run(frames)
    assert delivered == frames
    assert_starts(found, expected)
    for counter in ("samples", "requests", "notifications"):
        assert wrapper.count(f"quench_qcn_{counter}", 3) == [5]


def test_a_routed_packet_is_marked_and_answered_in_udp(wrapper):
    wrapper.load(POINT + ", ecn: {k: 0 pkt}", layout=fabric(wrapper.chip, routed=True))
    options = {"options": [IPOption_NOP()] * 4}
    cases = [
        (ipv4(ecn=ECT1, ttl=9), ipv4(ecn=CE, ttl=8), "10.0.0.3", "10.0.0.1"),
        (ipv4(ttl=2, **options), ipv4(ttl=1, **options), "10.0.0.3", "10.0.0.1"),
        (ipv6(ecn=ECT1, hlim=9), ipv6(ecn=CE, hlim=8), "fd00::3", "fd00::1"),
    ]
    sent, left, expected = [], [], []
    for n, (before, after, *ends) in enumerate(cases):
        sent.append(at_depth(to_router(before), 1, 200 * n + 200))
        left.append(from_router(after))
        cnm = message(wrapper, left[-1], (200 * n, 200 * n + 200))
        expected.append(sent[-1][6:12] + octets(SWITCH_MAC) + in_udp(cnm, *ends))
    delivered, found = wrapper.run(sent)
    assert delivered == left
    assert_starts(found, expected)


def test_what_is_flooded_and_what_is_dropped(wrapper):
    wrapper.load("", layout=fabric(wrapper.chip, routed=True))
    unknown = frame(ipv4(), destination=9)
    forged = frame(ipv4())[:12] + notification(frame(ipv4()), 63, -9, 9)[12:]
    unroutable = [ipv4(ttl=1), ipv6(hlim=0), ipv4(dst="192.0.2.1"), ipv4(dst="10.0.0.1")]
    returning = frame(ipv4(), destination=1)
    wrapper.bench.send(1, forged, unknown[:6] + forged[6:], returning, *map(to_router, unroutable))
    wrapper.bench.send(1, unknown)
    assert [wrapper.drain(port) for port in (3, 2, 1)] == [[unknown], [unknown], []]
    assert wrapper.count("quench_qcn_refused", 1) == [2]
    assert wrapper.count("quench_unroutable", 1) == [4]


def test_each_class_has_its_own_settings_and_qold(wrapper):
    wrapper.load(
        f"""version: 1
profiles: {{a: {{{POINT}}}, plain: {{}}}}
apply: [{{profile: a}}, {{profile: a, dscp: [26]}}, {{profile: plain, dscp: [46]}}]"""
    )
    layers = [ipv4(), ipv6(dscp=26), ipv4(dscp=46), ipv6(), ipv4(dscp=26)]
    frames = [at_depth(frame(ip), 0, 200 * n) for n, ip in enumerate(layers, start=1)]
    by_hand = {0: (0, 200), 1: (0, 400), 3: (200, 800), 4: (400, 1000)}
    found = [one[14:102] for one in wrapper.run(frames)[1]]
    assert found == [message(wrapper, frames[n], depths) for n, depths in by_hand.items()]


def arrivals(bench, count):
    """The next frames that leave ports 2 and 3, each with its port."""
    found = []

    def have_come():
        found.extend((port, one) for port in (2, 3) for one in pending_frames(bench.sockets[port]))
        return len(found) >= count

    wait_for(have_come, "the frames")
    return found


def test_flows_keep_to_one_next_hop_and_each_switch_parts_them_afresh(wrapper):
    layout = fabric(wrapper.chip, routed=True)
    ports = layout["switches"][0]["ports"]
    ports[1]["peer"], ports[2]["peer"] = "far:1", "far:2"
    far = [{"id": 1}, {"id": 2}, {"id": 3, "peer": "h3"}]
    layout["switches"].append({"name": "far", "address": "a:1", "target": "embedded", "ports": far})
    flows = [IP(src="10.0.0.1", dst="10.0.0.3") / UDP(sport=n, dport=9) for n in range(400)]
    flows = [to_router(flow, size=60) for flow in flows]

    def paths(router):
        layout["switches"][0]["mac"] = router
        wrapper.load("", layout=layout)
        found = {}
        for start in range(0, len(flows), 20):
            wrapper.bench.send(
                1, *[octets(router) + one[6:] for one in flows[start : start + 20]] * 2
            )
            for port, one in arrivals(wrapper.bench, 40):
                assert found.setdefault(int.from_bytes(one[34:36]), port) == port
        return [found[n] for n in range(len(flows))]

    pairs = Counter(zip(paths(SWITCH_MAC), paths("06:00:00:00:00:bb"), strict=True))
    assert [55 <= count <= 145 for count in pairs.values()] == [True] * 4, pairs


def test_depths_and_colors_are_counted(wrapper):
    wrapper.load("")
    # 16 and 17 share the first wide bin, and 1152 = 9 * 2^7 to 1279 are in bin 8 * 8 + 1.
    bins = {0: 0, 15: 15, 16: 16, 17: 16, 1152: 65, 1279: 65, 1280: 66, MAX_DEPTH: 135}
    wrapper.run([at_depth(frame(ipv4()), depth) for depth in bins])
    # Port 3 has the third row, of 136 bins.
    row = wrapper.count("quench_queue_depth", *range(2 * 136, 3 * 136))
    assert {at: count for at, count in enumerate(row) if count} == Counter(bins.values())
    offered, taken = (
        wrapper.count(f"quench_queue_{x}", *range(24, 32)) for x in ("offered", "taken")
    )
    assert offered == taken
    assert sum(taken) == len(bins)


def test_each_class_gets_its_queue_and_what_cannot_be_marked_a_spare_one(wrapper):
    wrapper.load(
        "version: 1\n"
        "profiles: {a: {ecn: {k: 9 pkt}}, b: {queue: {id: 5, strict: true}, ecn: {k: 9 pkt}}}\n"
        "apply: [{profile: a}, {profile: b, dscp: [27]}]"
    )
    expected = {
        0: [ipv4(ecn=ECT1, dscp=26), ipv6(ecn=CE)],
        1: [ipv4(dscp=26), ipv6(), ipv4()],
        2: [ipv6(dscp=27)],
        5: [ipv4(ecn=ECT1, dscp=27), ipv6(ecn=ECT1, dscp=27), *[ipv4(ecn=CE, dscp=27)] * 2],
    }
    wrapper.run([at_depth(frame(one), 0) for all_of in expected.values() for one in all_of])
    counts = wrapper.count("wrapper_queued", *range(3 * 8, 4 * 8))
    assert counts == [len(expected.get(queue, ())) for queue in range(8)]
