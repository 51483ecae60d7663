"""Frames in, the same frames out."""

import time

from scapy.layers.inet import IPOption_NOP
from scapy.layers.inet6 import ICMPv6ND_NS, IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from harness import wait_for
from harness.frames import frame, ipv4, mac, octets


def test_every_kind_of_frame_reaches_its_host_unchanged(bench):
    bench.start(rate="1 Gb/s")
    frames = [
        frame(ipv4()),
        frame(ipv4(options=[IPOption_NOP()] * 8), size=100),
        frame(IPv6(src="fd00::1", dst="fd00::3", fl=0xABCDE)),
        frame(Dot1Q(vlan=7, prio=5), ipv4(), size=1518),
        frame(Dot1Q(vlan=7), Dot1Q(vlan=8), IPv6(src="fd00::1", dst="fd00::3"), size=90),
        frame(ipv4())[:24],
        frame(ipv4())[:14],
    ]
    bench.send(1, *frames)
    assert [bench.receive(3) for _ in frames] == frames
    assert bench.drain(2) == []
    page = bench.await_metric("quench_sent_bytes_total", 1514 + 100 + 1514 + 1518 + 90 + 24 + 14)
    assert page.values("quench_sent_packets_total", port=3) == [7]


def test_arp_neighbor_discovery_and_unknown_hosts_are_flooded_but_not_back(bench):
    bench.start(rate="1 Gb/s")
    solicitation = IPv6(src="fd00::1", dst="ff02::1:ff00:3") / ICMPv6ND_NS(tgt="fd00::3")
    frames = [
        bytes(Ether(src=mac(1), dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=mac(1), psrc="10.0.0.1")),
        octets("33:33:ff:00:00:03") + frame(solicitation, size=78)[6:],
        frame(ipv4(), destination=99),
    ]
    bench.send(1, *frames, frame(ipv4(), destination=1))
    for port in (2, 3):
        assert [bench.receive(port) for _ in frames] == frames
    assert [bench.drain(port) for port in (1, 2, 3)] == [[], [], []]


def test_the_buffer_holds_what_the_fabric_says_and_drops_are_exact(bench):
    bench.start(buffer=5)
    frames = [frame(ipv4(number)) for number in range(30)]
    assert bench.burst(frames, kept=5) == (frames[:5], [])
    # No later packet shows the gap, so these drops are found from the idle port.
    page = bench.await_metric("quench_drops_total", 25)
    # The first frame and the blocker before it met no queue, and the others 1 to 4 packets.
    assert page.values("quench_queue_depth_bytes_bucket", port=3) == [2, 3, 4, 5, 6] + [6] * 19
    assert page.values("quench_queue_depth_bytes_sum", port=3) == [(1 + 2 + 3 + 4) * 1500]


def test_drops_show_while_the_queue_is_full_and_a_backlog_is_not_one(bench):
    bench.start(buffer=100)
    bench.send(1, *[frame(ipv4())] * 100)
    page = bench.await_metric("quench_received_packets_total", 100, port=1)
    assert page.sum("quench_sent_packets_total") < 100
    assert page.sum("quench_drops_total") == 0

    sent = 100

    def overload():
        nonlocal sent
        bench.send(1, *[frame(ipv4())] * 10)
        sent += 10
        return bench.metrics().sum("quench_drops_total")

    early = wait_for(overload, "drops under load")
    # The port is full, so what marks the end is sent only once there is room.
    left = len(
        [
            bench.receive(3)
            for _ in range(int(bench.metrics().sum("quench_sent_packets_total")) + 40)
        ]
    )
    left += len(bench.drain(3))
    assert early <= sent - left
    bench.await_metric("quench_drops_total", sent - left)


def test_depths_from_256_are_counted_at_the_middle_of_their_bin(bench):
    # Each packet that meets more than one other is told the depth that it met.
    tell = "qcn: {qeq: 1 pkt, w: 1/1024, sampling: 100%, at: enqueue}"
    bench.start(tell, rate="3.6 Mb/s", buffer=900)
    bench.send(1, *[frame(ipv4())] * 700)
    page = bench.await_metric("quench_queue_depth_bytes_count", 700)
    offsets = [int.from_bytes(one[24:26], signed=True) for one in bench.drain(1)]
    depths = [1 - round(offset * 64 / 1500) for offset in offsets]
    assert max(depths) > 512

    def middle(depth):
        width = 1 if depth < 256 else 16 if depth < 512 else 32
        return depth // width * width + width // 2

    untold = page.sum("quench_queue_depth_bytes_sum", port=3) / 1500 - sum(map(middle, depths))
    assert 0 <= untold < 700 - len(depths)


def test_a_smaller_buffer_turns_no_past_packet_into_a_drop(bench):
    bench.start(rate="1.2112 Mb/s", buffer=200)
    bench.send(1, *[frame(ipv4())] * 150)
    bench.await_metric("quench_queue_depth_bytes_count", 150)
    bench.start(buffer=10)
    assert bench.await_metric("quench_queue_depth_bytes_count", 150).sum("quench_drops_total") == 0


def test_a_port_sends_at_its_rate(bench):
    # 1,514 B at 1.2112 Mb/s take 10 ms.
    bench.start(rate="1.2112 Mb/s")
    began = time.monotonic()
    bench.send(1, *[frame(ipv4())] * 151)
    for _ in range(151):
        bench.receive(3)
    assert 1.5 <= time.monotonic() - began < 1.5 * 1.3
