"""DCQCN's two ends: the receiver that notifies, and the sender that sets ECT and reacts."""

import socket

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from harness import wait_for
from harness.frames import CE, ECT0, ECT1, frame, mac
from harness.host import NOTIFICATIONS, OWN, PEER, SECOND_PEER, datagram, ip, tagged, udp

POLICY = """version: 1
profiles:
  rdma:
    ecn: {min: 5 pkt, max: 40 pkt}
    reaction: {algorithm: dcqcn, g: 1/2, interval: 1 s, timer: 1000 s, alpha_timer: 1000 s}
apply: [{profile: rdma, dscp: 26}]
"""
SENT = "quench_agent_notifications_sent_total"


def payload(marked):
    return b"\0\0\0\x40" + marked[12:76]


def arriving(port, version=4, ecn=CE, dscp=26):
    packet = udp(port, version, src=PEER[version], dst=OWN[version], ecn=ecn, dscp=dscp)
    return frame(packet, source=3, destination=1)


def test_the_sender_sets_ect_on_udp_of_the_rule_s_dscp(host):
    host.start(POLICY)
    raw, tap = host.open(socket.AF_PACKET, socket.SOCK_RAW), host.tap()
    raw.bind(("nic", 0))
    pairs = [[frame(udp(1, v, dscp=26, ecn=ecn)) for ecn in (0, ECT0)] for v in (4, 6)]
    pairs += [list(map(tagged, pair)) for pair in pairs]
    same = [udp(dscp=26, ecn=ECT1), udp(dscp=25), ip(dscp=26) / TCP()]
    pairs += [[frame(packet)] * 2 for packet in same]
    for sent, _ in pairs:
        raw.send(sent)
    assert [data for _, data in tap.take(len(pairs))] == [wanted for _, wanted in pairs]


@pytest.mark.parametrize(("version", "tag"), [(4, bytes), (6, tagged)])
def test_the_receiver_notifies_each_marked_flow_once_an_interval(host, version, tag):
    host.start(POLICY)
    tap, first, second = host.tap(), arriving(1, version), arriving(2, version)
    quiet = [arriving(3, version, ecn=ECT0), arriving(4, version, dscp=25)]
    for one in [first] * 20 + quiet + [second]:
        host.far.send(tag(one))

    def answers(count):
        return tap.take(count, lambda data: UDP in Ether(data) and Ether(data)[UDP].dport == 8936)

    (began, one), (_, two) = answers(2)
    for answer, marked in [(one, first), (two, second)]:
        fields = {"id": 0, "flags": "DF"} if version == 4 else {}
        wanted = udp(8936, version, 8936, dscp=48, **fields) / payload(marked)
        assert answer == tag(bytes(Ether(src=mac(1), dst=mac(3)) / wanted))
    wait_for(lambda: host.far.send(tag(first)) and host.metrics().sum(SENT) > 2, "one more")
    assert answers(1)[0][0] - began > 0.5


def test_a_notification_counts_only_from_its_flow_s_destination(host):
    host.start(POLICY)
    quote = payload(frame(udp(dscp=26, ecn=CE)))
    strangers = [
        datagram(quote, 8936, src=SECOND_PEER),
        datagram(payload(frame(udp(dscp=26, src="10.9.0.7"))), 8936),
        datagram(payload(frame(IP(src=OWN[4], dst=PEER[4], tos=26 << 2) / TCP())), 8936),
    ]
    page = host.notify(*strangers, datagram(payload(frame(udp(dscp=25))), 8936))
    assert [page.sum(NOTIFICATIONS, outcome=one) for one in ("foreign", "unmatched")] == [3, 1]
    assert host.rates() == {}
    # Alpha starts at 1 and stays there, so each takes away a half.
    host.notify(*[datagram(quote, 8936)] * 2)
    (limiter,) = host.status()["limiters"]
    shown = [limiter[key] for key in ("algorithm", "rate_bps", "target_bps", "point")]
    assert shown == ["dcqcn", 25e6, 50e6, PEER[4]]
