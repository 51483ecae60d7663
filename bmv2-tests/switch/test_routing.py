"""One router. Scapy works out the checksums that are expected."""

from scapy.layers.inet import IPOption_NOP
from scapy.layers.l2 import ARP, Dot1Q

from harness.frames import (
    CE,
    ECT0,
    SWITCH_MAC,
    addressed,
    frame,
    from_router,
    ipv4,
    ipv6,
    mac,
    routed_notification,
    to_router,
)

POINT = "qcn: {qeq: 1 pkt, w: 2, sampling: 100%, at: enqueue}"
CN_TAG = bytes.fromhex("22e9beef")


def with_cn_tag(one):
    return one[:12] + CN_TAG + one[12:]


def test_a_routed_packet_loses_a_hop_and_gets_new_stations(bench):
    bench.start(rate="1 Gb/s", routed=True)

    def packets(hops):
        options = [IPOption_NOP()] * 8
        # The checksums of these pass through 0xffff and 0 as the TTL falls.
        edges = [ipv4(number, ttl=hops) for number in range(0xA57C, 0xA784)]
        return [ipv4(ttl=hops, options=options), ipv6(hlim=hops), Dot1Q() / ipv4(ttl=hops), *edges]

    expected = [from_router(packet, size=100) for packet in packets(1)]
    assert {b"\0\0", b"\xff\xfe"} <= {one[24:26] for one in expected}
    for at, packet in enumerate(packets(2)):
        bench.send(1, to_router(packet, size=100))
        assert bench.receive(3) == expected[at]
    bench.send(1, bridged := frame(ipv4()))
    assert bench.drain(2) == []
    assert bench.drain(3) == [bridged]


def test_what_cannot_be_routed_is_dropped_and_counted(bench):
    bench.start(rate="1 Gb/s", routed=True)
    packets = [ipv4(ttl=1), ipv4(ttl=0), ipv6(hlim=1), ipv4(dst="10.0.0.4"), ipv6(dst="fd01::3")]
    packets += [ipv4(dst="10.0.0.1"), ipv4(version=5), ipv4(ihl=4), Dot1Q() / Dot1Q() / ipv4()]
    packets += [ARP(hwsrc=mac(1), psrc="10.0.0.1")]
    bench.send(1, *[to_router(packet) for packet in packets], to_router(ipv4())[:30])
    bench.send(1, addressed(frame(ipv4()), "03:00:00:00:00:01", SWITCH_MAC))
    page = bench.await_metric("quench_unroutable_total", 12, port=1)
    assert page.sum("quench_sent_packets_total") == page.sum("quench_drops_total") == 0
    assert [bench.drain(port) for port in (1, 2, 3)] == [[], [], []]


def test_the_longest_prefix_wins_on_both_sides_of_the_64th_bit(bench):
    wide = ["0.0.0.0/0", "10.1.2.0/23", "::/0", "fd00:0:0:1:8000::/65"]
    narrow = ["10.1.0.0/16", "10.1.3.128/25", "fd00::/63", "fd00:0:0:1:8000::2/127"]
    bench.start(rate="1 Gb/s", routed=True, subnets={2: wide, 3: narrow})
    to_port = {
        2: ["9.9.9.9", "10.2.0.0", "10.1.2.0", "10.1.3.127", "10.0.0.2"],
        3: ["10.1.1.255", "10.1.3.128", "10.1.4.0", "10.0.0.3", "fd00::4"],
    }
    to_port[2] += ["fd00:0:0:2::", "fd00:0:0:1:8000::1", "fd00:0:0:1:8000::4", "fd00::2"]
    to_port[3] += ["fd00:0:0:1:7fff::", "fd00:0:0:1:8000::3"]
    for port, addresses in to_port.items():
        for to in addresses:
            sent, routed = (
                ipv6(dst=to, hlim=n) if ":" in to else ipv4(dst=to, ttl=n) for n in (9, 8)
            )
            bench.send(1, to_router(sent))
            assert bench.receive(port) == from_router(routed, destination=port), to


def test_a_routed_packet_is_marked_and_its_notification_comes_in_udp(bench):
    bench.start(f"ecn: {{k: 0 pkt}}, {POINT}", routed=True)

    def frames(wrap, hops, ecn):
        return [
            wrap(ipv4(ttl=hops)),
            wrap(ipv4(ttl=hops, dscp=26, ecn=ecn)),
            wrap(ipv6(hlim=hops, dscp=46, ecn=ecn)),
            wrap(Dot1Q(vlan=9, prio=3, dei=1), ipv6(hlim=hops)),
            with_cn_tag(wrap(ipv4(ttl=hops), size=45)),
        ]

    delivered, notifications = bench.burst(frames(to_router, 64, ECT0))
    assert delivered == frames(from_router, 63, CE)
    # Fb = Q + 1 and FbMax = 5.
    first = bytes.fromhex(
        "020000000001 0600000000aa 0800"  # to the station that it came from
        "45c0 0074 0000 4000 4011 25b6 0a000003 0a000001"  # DSCP 48, from its destination
        "22e7 22e7 0060 0000"  # both ports are 8935, and there is no checksum
        "0019 0600000000aa0003 0000 0017 0000 020000000003 0040"
    )
    assert notifications == [
        first + delivered[1][12:76],
        routed_notification(delivered[2], 37, -1, 1),
        routed_notification(delivered[3], 50, -2, 1, tags=bytes.fromhex("8100c009"), priority=3),
        routed_notification(delivered[4], 63, -3, 1, skipped=len(CN_TAG)),
    ]
