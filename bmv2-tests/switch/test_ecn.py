"""Marking. Scapy works out the expected checksums afresh."""

import pytest
from scapy.layers.inet import UDP, IPOption_NOP, IPOption_Router_Alert
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q

from harness.bench import FOR_LONG_BURSTS
from harness.frames import CE, ECT0, ECT1, NOT_ECT, frame, ipv4, marked


def frame_series(*ecn, **fields):
    return [frame(ipv4(number, bits, **fields)) for number, bits in enumerate(ecn)]


@pytest.mark.parametrize(
    ("at", "expected"),
    [("enqueue", [ECT0] * 4 + [CE] * 3), ("dequeue", [CE] * 3 + [ECT0] * 4)],
    ids=["enqueue", "dequeue"],
)
def test_a_packet_is_marked_when_the_depth_without_it_exceeds_k(bench, at, expected):
    bench.start(f"ecn: {{k: 3 pkt, at: {at}}}")
    assert bench.burst(frame_series(*[ECT0] * 7)) == (frame_series(*expected), [])
    bench.await_metric("quench_ecn_marks_total", 3)


def test_only_ect_becomes_ce_and_only_that_is_counted(bench):
    bench.start("ecn: {k: 0 pkt}")
    forwarded, _ = bench.burst(frame_series(ECT0, NOT_ECT, ECT1, ECT0, CE))
    assert forwarded == frame_series(ECT0, NOT_ECT, CE, CE, CE)
    bench.await_metric("quench_ecn_marks_total", 2)


def test_marks_keep_options_tags_and_ipv6_intact(bench):
    def kinds(ecn):
        six = IPv6(src="fd00::1", dst="fd00::3", tc=26 << 2 | ecn, fl=0xFFFFF) / UDP()
        options = [IPOption_Router_Alert()] + [IPOption_NOP()] * 36
        return [
            frame(ipv4(ecn=ecn, dscp=63, options=options)),
            frame(Dot1Q(vlan=9, prio=3), ipv4(ecn=ecn)),
            frame(six),
            frame(Dot1Q(vlan=9), six),
        ]

    bench.start("ecn: {k: 0 pkt}")
    forwarded, _ = bench.burst(frame_series(NOT_ECT) + kinds(ECT0) + kinds(ECT1))
    assert forwarded[1:] == kinds(CE) * 2


def test_the_checksum_is_right_where_its_update_carries(bench):
    # The id that brings the checksum of an ECT(1) packet to 0, and those around it.
    zero = int.from_bytes(frame(ipv4(0, ECT1))[24:26])
    cases = [(zero + step, ecn) for step in range(-3, 3) for ecn in (ECT0, ECT1)]
    bench.start("ecn: {k: 0 pkt}")
    forwarded, _ = bench.burst(frame_series(NOT_ECT) + [frame(ipv4(*case)) for case in cases])
    assert forwarded[1:] == [frame(ipv4(number, CE)) for number, _ in cases]


def test_a_ramp_marks_none_at_min_some_on_the_way_and_all_past_max(bench):
    bench.start("ecn: {min: 10 pkt, max: 160 pkt, probability: 80%}", rate=FOR_LONG_BURSTS)
    marks = marked(bench.burst([frame(ipv4(ecn=ECT0), size=60)] * 170)[0])
    assert not any(marks[:11])
    assert all(marks[161:])
    # The halves of the ramp expect 15.2 and 45.2 marks, with deviations of 3.4 and 4.1.
    assert 2 <= sum(marks[11:86]) <= 31
    assert 27 <= sum(marks[86:161]) <= 63


def test_the_last_rule_for_a_dscp_wins_whole(bench):
    bench.start(
        """version: 1
profiles: {early: {ecn: {k: 0 pkt}}, late: {ecn: {k: 4 pkt}}, plain: {}}
apply:
  - {profile: early}
  - {profile: late, dscp: [26, 46]}
  - {profile: plain, ports: [3], dscp: [46]}
  - {profile: plain, ports: [2]}"""
    )
    dscps = [0, 0, 26, 46, 26, 26, 46, 8]
    forwarded, _ = bench.burst([frame(ipv4(ecn=ECT0, dscp=dscp)) for dscp in dscps])
    assert marked(forwarded) == [False, True, False, False, False, True, False, True]
