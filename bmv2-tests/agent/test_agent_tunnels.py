"""DCQCN and UDP tunnels, whose far end drops CE over an inner Not-ECT (RFC 6040, section 4.2)."""

import random
import socket
import struct

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from harness import in_netns, run
from harness.frames import CE, ECT0, NOT_ECT, frame, mac
from harness.host import PEER, commands, ip, udp

DCQCN = "ecn: {k: 5 pkt}, reaction: dcqcn"
UDP_SEGMENT = 103
ETHERNET = Ether(src=mac(0x11), dst=mac(0x13))
VXLAN = bytes.fromhex("0800 0000 000007 00")
GENEVE = bytes.fromhex("3000 6558 000007 00") + bytes(0x30 * 4)
OPAQUE = random.Random(1).randbytes(400)


def inner(version=4, ecn=NOT_ECT, above=None, **fields):
    if version == 4:
        header = IP(src="10.7.0.1", dst="10.7.0.3", tos=ecn, **fields)
    else:
        header = IPv6(src="fd07::1", dst="fd07::3", tc=ecn)
    return header / (above or UDP(sport=7000, dport=7001) / OPAQUE)


def wrapped(payload, version=4, ecn=NOT_ECT, port=5001):
    packet = udp(version=version, ecn=ecn, to_port=port) / payload
    return frame(packet, size=14 + len(packet))


def forward(host, *frames):
    """Returns what leaves the host for each frame. A raw socket sends as a forwarding host does."""
    raw, tap = host.open(socket.AF_PACKET, socket.SOCK_RAW), host.tap()
    raw.bind(("nic", 0))
    for one in frames:
        raw.send(one)
    return [data for _, data in tap.take(len(frames), lambda data: 17 in (data[23], data[20]))]


def test_a_tunnel_of_any_kind_on_any_port_gets_no_ect_over_what_has_none(host):
    host.start(DCQCN)
    ping = ICMP() / bytes(56)
    headers = {
        "fou": b"",
        "gue": bytes.fromhex("0004 0000"),
        "gre": bytes.fromhex("2000 0800 00000007"),
        "mpls": bytes.fromhex("00010040 00011140"),
        "gtp-u": bytes.fromhex("34ff 0000 00000007 00000085 01000900"),
        "lisp, vxlan-gpe": bytes.fromhex("0c00 0001 000007 00"),
    }
    payloads = [head + bytes(inner(v, above=ping)) for head in headers.values() for v in (4, 6)]
    nested = UDP() / (VXLAN + bytes(ETHERNET / inner(above=ping)))
    carried = [inner(above=ping), inner(6, above=TCP()), inner(above=nested), inner(flags="MF")]
    carried += [Dot1Q() / inner(above=TCP()), ARP(hwsrc=mac(0x11), psrc="10.7.0.1")]
    payloads += [head + bytes(ETHERNET / one) for head in (VXLAN, GENEVE) for one in carried]
    padded = bytes(ETHERNET / inner(above=ICMP())).ljust(60, b"\0")
    payloads += [bytes.fromhex("0000 6558") + padded, b"\4\0\0\0" + OPAQUE]
    sent = [wrapped(payload, version) for payload in payloads for version in (4, 6)]
    sent += [wrapped(OPAQUE, port=port) for port in (4500, 1194)]
    assert forward(host, *sent) == sent


def test_udp_in_vxlan_or_geneve_gets_ect_in_both_headers(host):
    host.start(DCQCN)

    def frames(outer_ecn, inner_ecn):
        return [
            wrapped(header + bytes(ETHERNET / inner(version, inner_ecn)), outer, outer_ecn)
            for header in (VXLAN, GENEVE)
            for outer in (4, 6)
            for version in (4, 6)
        ]

    # Scapy works out the checksums of both sides.
    sent = frames(NOT_ECT, NOT_ECT) + frames(NOT_ECT, ECT0)
    assert forward(host, *sent) == frames(ECT0, ECT0) * 2


def test_other_payloads_are_not_taken_for_tunnels(host):
    host.start(DCQCN)
    draw = random.Random(2)
    payloads = [draw.randbytes(draw.randrange(1400)) for _ in range(100)]
    wanted = [wrapped(payload, ecn=ECT0) for payload in payloads]
    assert forward(host, *map(wrapped, payloads)) == wanted


def test_a_program_s_own_tunnel_is_left_as_it_is(host):
    host.start(DCQCN)
    (sender, to), tap = host.sender(), host.tap()
    payloads = [VXLAN + bytes(ETHERNET / inner()), bytes(inner())]
    for payload in [*payloads, OPAQUE]:
        sender.sendto(payload, to)
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, len(payloads[1]))
    sender.sendto(payloads[1] * 2, to)
    left = [(data[15], data[42:]) for _, data in tap.take(4)]
    assert left[:3] == [(NOT_ECT, payloads[0]), (NOT_ECT, payloads[1]), (ECT0, OPAQUE)]
    assert left[3][0] == NOT_ECT


def test_all_fragments_of_a_datagram_get_ect_or_none_does(host):
    host.start(DCQCN)
    large = UDP() / bytes(3000)
    payloads = [bytes(3000), VXLAN + bytes(ETHERNET / inner(above=large)), bytes(3000)]
    datagrams = [ip(id=n) / UDP() / payload for n, payload in enumerate(payloads)]
    plain, tunnel, backward = [
        [frame(part, size=14 + len(part)) for part in one.fragment(1480)] for one in datagrams
    ]
    left = forward(host, *plain, *tunnel, *reversed(backward))
    assert [data[15] for data in left] == [ECT0] * 3 + [NOT_ECT] * 6


@pytest.mark.parametrize(
    ("port", "options", "mtu", "from_pod"),
    [
        (4789, "noudpcsum", 1450, False),
        (7777, "udpcsum", 1500, False),
        (7777, "udpcsum", 1450, True),
    ],
)
def test_vxlan_loses_nothing_at_a_port_that_marks_all_it_can(host, port, options, mtu, from_pod):
    host.vxlan(port, options, mtu)
    # The far end then checks every checksum.
    commands("ethtool -K nic tx off")
    namespace = host.guest("10.8.0.2", "10.8.0.1") if from_pod else "/proc/thread-self/ns/net"
    with host.at_far_end():
        commands("ip route add 10.8.0.0/24 via 10.7.0.1")
        rule = f"ip daddr {PEER[4]} ip ecn ect0 ip ecn set ce"
        run(
            "nft",
            f"table ip port {{ chain c {{ type filter hook prerouting priority 0; {rule}; }}; }}",
        )
        receiver = host.open(socket.AF_INET6, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    receiver.bind(("::", 7001))
    host.start(DCQCN)
    with in_netns(namespace):
        sender = host.open(socket.AF_INET6, socket.SOCK_DGRAM)
        for size in (56, mtu - 28, 4000):
            pinged = run("ping", "-c", 5, "-i", 0.01, "-s", size, "10.7.0.3", status=None)
            assert " 0% packet loss" in pinged.stdout
    # UDP is marked inside too, so DCQCN still learns of its congestion.
    for address in ["::ffff:10.7.0.3"] + ([] if from_pod else ["fd07::3"]):
        sender.sendto(OPAQUE, (address, 7001))
        data, ((_, _, traffic_class),), *_ = receiver.recvmsg(2000, 64)
        assert (data, struct.unpack_from("B", traffic_class)) == (OPAQUE, (CE,))
