"""The averaged queue, the virtual queue, REM and RCP. Expected values are worked out by hand."""

import struct
import time

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.packet import Raw

from harness import wait_for
from harness.bench import FOR_LONG_BURSTS
from harness.frames import ECT0, NOT_ECT, frame, ipv4, marked

UNLIMITED = 0xFFFFFFFF


def stamped(rate, ip=None):
    shim = Raw(struct.pack("!B3xII", 6, rate, 77))
    return frame(ip or IP(src="10.0.0.1", dst="10.0.0.3", proto=253), shim, TCP(chksum=1), size=99)


def test_red_marks_by_the_average(bench):
    # After the depths 0 to n it is n - 3 (1 - 0.75^n), which is 2.71 at 5 and 3.53 at 6.
    bench.start("ecn: {k: 3 pkt, weight: 1/4}")
    assert marked(bench.burst([frame(ipv4(ecn=ECT0))] * 9)[0]) == [False] * 6 + [True] * 3
    # From 5.3 it falls to 3.98 and 2.98, though these meet no queue.
    for expected in (True, False):
        bench.send(1, frame(ipv4(ecn=ECT0)))
        assert marked([bench.receive(3)]) == [expected]
    bench.await_metric("quench_ecn_marks_total", 4)


def test_a_virtual_queue_counts_every_packet_and_outlasts_the_real_one(bench):
    def is_unmarked():
        bench.send(1, frame(ipv4(ecn=ECT0), size=60))
        return marked([bench.receive(3)]) == [False]

    bench.start("ecn: {k: 2 pkt}, virtual_queue: {capacity: 25%}")
    began = time.monotonic()
    forwarded, _ = bench.burst([frame(ipv4(ecn=NOT_ECT))] * 14 + [frame(ipv4(ecn=ECT0))])
    assert marked(forwarded) == [False] * 14 + [True]
    wait_for(is_unmarked, "the virtual queue to drain")
    # 16 frames fall to 3 at five a second. The real queue was gone after 0.8 s.
    assert time.monotonic() - began >= 2.6


def test_a_full_virtual_queue_takes_no_more(bench):
    # It drains a packet in 5 s, so 40 would keep it above K for over three minutes.
    bench.start("ecn: {k: 2 pkt}, virtual_queue: {capacity: 1%, buffer: 3 pkt}")
    assert marked(bench.burst([frame(ipv4(ecn=ECT0))] * 40)[0]) == [False] * 3 + [True] * 37
    bench.apply("ecn: {k: 3 pkt}, virtual_queue: {capacity: 1%, buffer: 100 pkt}")
    bench.send(1, frame(ipv4(ecn=ECT0)))
    assert marked([bench.receive(3)]) == [False]


def test_rem_marks_along_its_curve(bench):
    bench.start("rem: {gamma: 0.01}", rate=FOR_LONG_BURSTS)
    marks = marked(bench.burst([frame(ipv4(ecn=ECT0), size=60)] * 170)[0])
    # The sums of 1 - exp(-0.01 n) are 27.5 and 60.4, with deviations of 4.0 and 4.1.
    assert not marks[0]
    assert 10 <= sum(marks[:85]) <= 46
    assert 42 <= sum(marks[85:]) <= 78
    bench.await_metric("quench_ecn_marks_total", sum(marks))


def test_only_a_class_that_has_rem_meets_it(bench):
    bench.start(
        """version: 1
profiles: {rem: {rem: {gamma: 1}}, step: {ecn: {k: 31 pkt}}}
apply: [{profile: rem}, {profile: step, dscp: [26]}]"""
    )
    kinds = [(NOT_ECT, 0)] * 30 + [(ECT0, 0), (ECT0, 26), (ECT0, 26)]
    frames = [frame(ipv4(ecn=ecn, dscp=dscp), size=60) for ecn, dscp in kinds]
    assert marked(bench.burst(frames)[0]) == [False] * 30 + [True, False, True]


def test_rcp_only_lowers_the_rate_in_its_header(bench):
    six = IPv6(src="fd00::1", dst="fd00::3", nh=253)
    plain = frame(ipv4(), size=99)
    bench.start("rcp: {initial: 1/4, rtt: 10 s}", rate="1 Gb/s")
    bench.send(1, stamped(UNLIMITED), stamped(249_999), stamped(250_001, six), plain)
    expected = [stamped(250_000), stamped(249_999), stamped(250_000, six), plain]
    assert [bench.receive(3) for _ in expected] == expected


@pytest.mark.parametrize(
    ("update", "factors"),
    [
        ("standard", [1, 1.25, 1.25**2, 1.25**3]),
        ("ap", [1, 1.25, 1.125, 1.125 * 1.25, 1.125**2]),
        ("ap2", [1, 1.25, 1.125, 1.0625, 1.0625 * 1.25]),
        ("pd", [1, 1.1875, 1.1875 * 1.125, 1.1875 * 1.125**2]),
    ],
)
def test_rcp_raises_its_offer_on_an_idle_link(bench, update, factors):
    """With the link all but idle, F is alpha. A packet takes at most one step, however late."""
    offers = []

    def has_all():
        bench.send(1, stamped(UNLIMITED))
        offer = int.from_bytes(bench.receive(3)[38:42])
        offers.extend([offer] if offers[-1:] != [offer] else [])
        return len(offers) == len(factors)

    bench.start(f"rcp: {{update: {update}, alpha: 1/4, rtt: 500 ms, initial: 10%}}", rate="1 Gb/s")
    wait_for(has_all, "the offers")
    assert offers == pytest.approx([100_000 * factor for factor in factors], rel=1e-3)


def test_rcp_cuts_its_offer_for_arrivals_and_for_the_queue(bench):
    # 61 frames arrive in a period that sends 20, and leave 40 or 41 queued, which is 2 s:
    # F = 0.1 (20 - 61) / 20 - 0.05 * 2 = -0.305.
    bench.start("rcp: {alpha: 0.1, beta: 0.05, rtt: 1 s}")
    full = frame(IP(src="10.0.0.1", dst="10.0.0.3", proto=253), Raw(b"\x06\0\0\0" + b"\xff" * 4))
    offers = [int.from_bytes(one[38:42]) for one in bench.burst([full] * 60)[0]]
    first, second = list(dict.fromkeys(offers))[:2]
    assert (first, second) == (242, pytest.approx(242 * 0.695, abs=10))
