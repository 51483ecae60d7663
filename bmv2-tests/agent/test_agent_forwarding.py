"""Limiters on a host that has a bridge, guests, pods or a tunnel."""

import contextlib
import socket
import statistics
import struct
import threading
import time

import pytest

from harness import in_netns, quench, wait_for
from harness.frames import frame, mac, notification, octets
from harness.host import (
    NOTIFICATIONS,
    OWN,
    PEER,
    commands,
    datagram,
    no_recovery,
    notification_about,
    udp,
)

POD, GUEST = "10.8.0.2", "10.9.0.130"
SUBNETS = "10.8.0.0/24, 10.9.0.128/25"
REFUSED = "quench_agent_refused_packets_total"
HERE = "/proc/thread-self/ns/net"


def build(host, layout):
    """Returns the sender's namespace and the receiver's address."""
    if layout in ("bridge", "guest"):
        host.bridge()
        return HERE if layout == "bridge" else host.guest(GUEST), PEER[4]
    if "vxlan" in layout:
        host.vxlan()
    receiver = "10.7.0.3" if "vxlan" in layout else PEER[4]
    if "pod" not in layout:
        return HERE, receiver
    pod = host.guest(POD, gateway="10.8.0.1")
    if "nat" in layout:
        host.masquerade()
    else:
        with host.at_far_end():
            commands(f"ip route add 10.8.0.0/24 via {receiver[:-1]}1")
    return pod, receiver


def slow_down(host, sampled, cuts):
    """Answers a frame as a switch would. Each cut takes away a quarter."""
    host.notify(*[notification(sampled, 32, -5, 1)] * cuts)


@pytest.mark.parametrize(
    ("layout", "interface"),
    [
        ("bridge", "nic"),
        ("bridge", "nic-bridge"),
        ("guest", "nic"),
        ("guest", "nic-bridge"),
        ("nat pod", "nic"),
        ("routed pod", "nic"),
        ("vxlan", "nic"),
        ("vxlan pod", "nic"),
    ],
)
def test_a_notification_slows_the_flow_wherever_on_the_host_it_began(host, layout, interface):
    namespace, receiver = build(host, layout)
    host.start(no_recovery(), interface=interface, subnets=SUBNETS)
    with in_netns(namespace):
        sender = host.open(socket.AF_INET, socket.SOCK_DGRAM)
    tap = host.tap()

    def send(count):
        for _ in range(count):
            sender.sendto(bytes(1400), (receiver, 5001))
        return tap.take(count, lambda data: len(data) > 1400)

    slow_down(host, send(1)[0][1], 17)
    assert list(host.rates().values()) == [1e6]
    # At 1 Mb/s a frame takes over 11 ms. The first two may leave together.
    times = [when for when, _ in send(4)]
    assert times[-1] - times[0] > 0.02


def test_a_guest_or_a_pod_counts_only_within_the_host_s_subnets(host):
    host.start(no_recovery(), subnets="10.8.0.0/24, 0.0.0.0/0")
    other_station = [notification_about(udp(src=source)) for source in (POD, "10.6.0.1")]
    page = host.notify(*[octets(mac(9)) + one[6:] for one in other_station])
    assert [page.sum(NOTIFICATIONS, outcome=one) for one in ("accepted", "unmatched")] == [1, 1]
    # A gateway forwards from any address, under its own MAC address.
    host.notify(other_station[1])
    assert len(host.rates()) == 2


def test_a_notification_for_the_bridge_goes_no_further_than_the_agent(host):
    host.bridge()
    host.start(no_recovery())
    listener = host.open(socket.AF_INET, socket.SOCK_DGRAM)
    listener.bind((OWN[4], 8935))
    host.notify(octets(mac(0x21)) + datagram(notification_about()[14:], 8935)[6:])
    with host.at_far_end():
        host.open(socket.AF_INET, socket.SOCK_DGRAM).sendto(b"other", (OWN[4], 8935))
    assert (listener.recv(200), len(host.rates())) == (b"other", 1)


def test_a_notification_for_an_interface_above_the_named_one_counts(host):
    commands(f"ip link add above link nic address {mac(0x22)} type macvlan")
    host.start(no_recovery())
    host.notify(octets(mac(0x23)) + notification_about()[6:])
    assert len(host.rates()) == 0
    host.notify(octets(mac(0x22)) + notification_about()[6:])
    assert len(host.rates()) == 1


def test_a_bridge_and_its_port_have_one_agent_and_cleaning_leaves_it_alone(host):
    host.bridge()
    agent = host.start(no_recovery(), interface="nic-bridge")
    flags = ["--controller", "127.0.0.1:9560", "--name", "h1", "--interface", "nic"]
    assert "another agent runs on the bridge of nic" in quench("agent", *flags, status=1).stderr
    before = host.settings()
    quench("agent", "clean", status=None)
    assert host.settings() == before
    agent.stop()
    host.controller_process.stop()
    host.start("", interface="nic-bridge")
    assert "quench" not in host.settings()


def test_dcqcn_answers_for_a_guest_and_not_for_another_station(host):
    host.bridge()
    host.start("ecn: {k: 5 pkt}, reaction: dcqcn", subnets=SUBNETS)
    tap = host.tap()
    for to in ("10.9.0.77", GUEST):
        host.far.send(frame(udp(src=PEER[4], dst=to, ecn=3), source=3, destination=9))
    ((_, answer),) = tap.take(1, lambda data: data[34:38] == struct.pack("!HH", 8936, 8936))
    assert (answer[6:12], answer[26:30]) == (octets(mac(9)), socket.inet_aton(GUEST))


def test_forwarded_packets_have_room_for_12_ms_whatever_the_host_s_own_take(paced_host):
    host = paced_host
    pod, _ = build(host, "routed pod")
    host.start(no_recovery("per: destination"), subnets=SUBNETS)
    host.notify(*[notification_about()] * 17)
    with in_netns(pod):
        sender = host.open(socket.AF_INET, socket.SOCK_DGRAM)
    (own, to), tap = host.sender(), host.tap()
    for _ in range(50):
        own.sendto(bytes(1472), to)
    for _ in range(20):
        sender.sendto(bytes(1000), to)
    # The least room is 6,000 B, which five frames of 1,042 B do not fill.
    assert host.metrics().sum(REFUSED) == 14
    assert sorted(len(data) for _, data in tap.take(56)) == [1042] * 6 + [1514] * 50


def limited_tcp(host, layout, cuts, seconds):
    """The median round trip and the goodput of CUBIC in a limiter, and the limiter's rate."""
    namespace, receiver = build(host, layout)
    host.start(no_recovery(), subnets=SUBNETS, rate="1 Gb/s")
    with host.at_far_end():
        server = host.open()
    server.bind((receiver, 5001))
    server.listen()
    with in_netns(namespace):
        client = host.open()
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    client.connect((receiver, 5001))
    sink, tap = host.keep(server.accept()[0]), host.tap()
    client.send(bytes(1000))
    slow_down(host, tap.take(1)[0][1], cuts)
    tap.raw.close()

    def send():
        with contextlib.suppress(OSError):
            while True:
                client.send(bytes(1 << 16))

    threading.Thread(target=send, daemon=True).start()
    began, received, round_trips = time.monotonic(), 0, []
    while time.monotonic() < began + seconds:
        received += len(sink.recv(1 << 20))
        info = client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 72)
        round_trips.append(struct.unpack_from("I", info, 68)[0] / 1e6)
    client.shutdown(socket.SHUT_RDWR)
    (rate,) = wait_for(host.rates, "the limiter").values()
    return statistics.median(round_trips), received * 8 / seconds, rate


@pytest.mark.full
@pytest.mark.parametrize("cuts", [18, 13, 6], ids=["5.6 Mb/s", "24 Mb/s", "178 Mb/s"])
@pytest.mark.parametrize("layout", ["own", "nat pod", "vxlan pod"])
def test_forwarded_tcp_waits_little_and_keeps_its_rate(host, layout, cuts):
    wait, goodput, rate = limited_tcp(host, layout, cuts, 4)
    print(f" waits {wait * 1e3:.1f} ms, and gets {goodput / rate:.2f} of {rate / 1e6:.1f} Mb/s ")
    # Headers take 4.4% of a frame, or 7.7% in VXLAN.
    assert 0.85 < goodput / rate < 1
    assert layout == "own" or wait < 0.016
