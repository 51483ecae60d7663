"""The protection of responsive traffic, frame by frame.

Port 3 sends a frame in 50 ms. With K = 8 the meters' time constant is 2^22 microseconds, so each
frame that leaves moves a share 1.19% of the way. Unresponsive traffic is over its part when the
depth times its share exceeds 12.
"""

from scapy.layers.inet import ICMP, IP, TCP
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6
from scapy.layers.l2 import ARP

from harness.frames import CE, ECT0, frame, ipv4, marked

PROTECTION_DROPS = "quench_protection_drops_total"
FOUR, SIX = IP(src="10.0.0.1", dst="10.0.0.3"), IPv6(src="fd00::1", dst="fd00::3")
CONTROL = [
    frame(FOUR, TCP(flags="S"), size=74),
    frame(FOUR, TCP(flags="A"), size=94),
    frame(SIX, TCP(flags="A"), size=114),
    frame(FOUR, ICMP()),
    frame(SIX, ICMPv6EchoRequest()),
    frame(ARP(op=2), size=60),
]


def unmarked(one):
    return frame(ipv4(ecn=ECT0)) if one == frame(ipv4(ecn=CE)) else one


def after_some_have_left(bench, first, leaving, then):
    """Queues `first`, then queues `then` once some have left, and returns what follows `first`."""
    bench.send(1, *first)
    left = [bench.receive(3) for _ in range(leaving)]
    end = frame(FOUR, ICMP(id=1), size=60)
    bench.send(1, *then, end)
    left += iter(lambda: bench.receive(3), end)
    assert list(map(unmarked, left[: len(first)])) == first
    return list(map(unmarked, left[len(first) :]))


def test_a_threshold_is_judged_by_the_groups_own_part_of_the_depth(bench):
    bench.start("ecn: {k: 4 pkt, at: dequeue}")
    capable = frame(ipv4(ecn=ECT0))
    forwarded, _ = bench.burst([capable] + [frame(ipv4())] * 30 + [capable] * 12)
    # This K halves the time constant. After 30 frames the others have 1 - 0.9762^30 = 51% of the
    # link. So the depths 11 to 9 are worth 5 or more, and 6 and below at most 4. The whole depth
    # would mark 7 frames.
    marks = marked(forwarded[31:])
    assert marks[:3] == [True] * 3
    assert not any(marks[5:])


def test_only_the_excess_of_unresponsive_traffic_is_dropped(bench):
    bench.start("ecn: {k: 8 pkt}")
    capable, deaf, small = frame(ipv4(ecn=ECT0)), frame(ipv4()), frame(ipv4(), size=192)
    # Each has half of the link and the depth is 42. The limit is 24, and 48 for small frames.
    then = [capable, deaf, frame(SIX, TCP()), small, *CONTROL, capable]
    left = after_some_have_left(bench, [capable, deaf] * 31, 20, then)
    assert left == [capable, small, *CONTROL, capable]
    page = bench.await_metric(PROTECTION_DROPS, 2)
    assert page.sum("quench_drops_total") == 0


def test_unresponsive_traffic_has_the_whole_buffer_until_a_ping_needs_room(bench):
    bench.start("ecn: {k: 8 pkt}", buffer=40)
    deaf, ping = frame(ipv4()), frame(FOUR, ICMP(), size=98)
    bench.send(1, *[deaf] * 40)
    # One more for each that leaves keeps the depth at 38 or 39.
    for _ in range(45):
        assert bench.receive(3) == deaf
        bench.send(1, deaf)
    assert bench.metrics().values(PROTECTION_DROPS, port=3) == [0]
    # From the first ping on, the last four places are kept free.
    assert bench.receive(3) == deaf
    bench.send(1, ping, deaf)
    assert set(iter(lambda: bench.receive(3), ping)) == {deaf}
    assert bench.await_metric(PROTECTION_DROPS, 1).sum("quench_drops_total") == 0
