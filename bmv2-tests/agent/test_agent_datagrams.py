"""A limiter keeps or refuses a datagram whole."""

import collections
import contextlib
import json
import socket

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6

from harness import run, wait_for
from harness.frames import frame, notification
from harness.host import ip, no_recovery, notification_about, udp

# The queue holds 25,000 B, which 100 kb/s send in 2 s.
SLOW = no_recovery().replace("1 Mb/s", "100 kb/s")
REFUSED = "quench_agent_refused_packets_total"
UDP_SEGMENT = 103


@pytest.fixture
def host(paced_host):
    return paced_host


def fragments(kind, number):
    """Returns the three fragments of a datagram that is filled with its number."""
    payload = UDP(sport=5000, dport=5001) / bytes([number] * 4000)
    if kind == "ipv4":
        parts = (ip(id=number) / payload).fragment(1480)
    else:
        header = ip(6) / IPv6ExtHdrHopByHop() if kind == "ipv6 with options" else ip(6)
        parts = fragment6(header / IPv6ExtHdrFragment(id=number << 16) / payload, 1500)
    return [frame(part, size=14 + len(part)) for part in parts]


def drained(host, tap):
    """Lets the limiter's queue empty, and counts the frames that have left by their last byte."""

    def is_empty():
        qdiscs = json.loads(run("tc", "-s", "-j", "qdisc", "show").stdout)
        return not any(qdisc["backlog"] for qdisc in qdiscs)

    # An agent that stops waits only briefly for `fq`, which cannot send a packet before its time.
    wait_for(is_empty, "the limiter's queue to empty")
    agent = host.processes[-1]
    agent.child.terminate()
    agent.child.wait()
    raw, last = host.open(socket.AF_PACKET, socket.SOCK_RAW), frame(size=500)
    raw.bind(("nic", 0))
    raw.send(last)
    frames = iter(lambda: tap.take(1)[0][1], last)
    return collections.Counter(data[-1] for data in frames)


@pytest.mark.parametrize("kind", ["ipv4", "ipv6", "ipv6 with options"])
def test_fragments_are_treated_alike_in_any_order(host, kind):
    datagrams = [fragments(kind, number) for number in range(1, 21)]
    host.start(SLOW)
    host.notify(*[notification(datagrams[0][0], 63, -5, 1)] * 11)
    raw, tap = host.open(socket.AF_PACKET, socket.SOCK_RAW), host.tap()
    raw.bind(("nic", 0))
    # Two datagrams take turns, and the second comes backward.
    for first, second in zip(datagrams[::2], datagrams[1::2], strict=True):
        for pair in zip(first, reversed(second), strict=True):
            for one in pair:
                with contextlib.suppress(OSError):
                    raw.send(one)
    counts = drained(host, tap)
    assert set(counts.values()) == {3}
    assert 6 <= len(counts) <= 12


@pytest.mark.parametrize("kind", ["ipv4", "ipv6", "gso"])
def test_all_that_an_overloaded_limiter_sends_is_of_use(host, kind):
    host.start(no_recovery("per: destination").replace("1 Mb/s", "20 kb/s"))
    version = 6 if kind == "ipv6" else 4
    # 100 Mb/s * 0.75^24 = 100 kb/s, which even an emulated host exceeds. The queue holds 5,000 B.
    host.notify(*[notification_about(udp(version=version))] * 24)
    (sender, to), tap = host.sender(version=version), host.tap()
    if kind == "gso":
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1400)
    numbers = iter(range(1, 256))

    def is_overloaded():
        with contextlib.suppress(OSError):
            sender.sendto(bytes([next(numbers)] * 4000), to)
            sender.sendto(bytes([next(numbers)] * 4000), to)
        return host.metrics().sum(REFUSED) >= 5

    wait_for(is_overloaded, "the limiter to refuse")
    counts = drained(host, tap)
    assert set(counts.values()) == {3}
    assert len(counts) < next(numbers) - 1
