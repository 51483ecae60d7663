"""QCN notifications come only from switches, and no notification is marked or sampled."""

import pytest
from scapy.layers.inet import IP, TCP, UDP

from harness.frames import (
    DCQCN_PORT,
    QCN_PORT,
    SWITCH_MAC,
    addressed,
    dcqcn,
    frame,
    in_udp,
    ipv4,
    mac,
    notification,
)

PLAIN = frame(ipv4())
NATIVE = notification(PLAIN, 63, -9, 9)[12:]
FORMS = [
    NATIVE,
    in_udp(NATIVE[2:], "10.0.0.1", "10.0.0.3"),
    in_udp(NATIVE[2:], "fd00::1", "fd00::3"),
]
VLAN, PRIORITY, S_VLAN, CN_TAG = map(
    bytes.fromhex, ["81000009", "81000000", "88a80009", "22e90001"]
)
STACKS = [b"", VLAN, CN_TAG, VLAN + CN_TAG, CN_TAG + VLAN, S_VLAN, S_VLAN + VLAN + CN_TAG]
STACKS += [PRIORITY * depth for depth in (2, 4, 5, 9)]


@pytest.mark.parametrize("routed", [False, True])
def test_a_host_gets_no_qcn_notification_through(bench, routed):
    bench.start(rate="1 Gb/s", routed=routed)
    for destination in (mac(3), SWITCH_MAC, "ff:ff:ff:ff:ff:ff"):
        start = addressed(PLAIN, mac(1), destination)[:12]
        bench.send(1, *[start + tags + form for tags in STACKS for form in FORMS])
    page = bench.await_metric("quench_qcn_refused_total", 3 * len(STACKS) * len(FORMS), port=1)
    assert page.sum("quench_unroutable_total") == 0
    assert bench.drain(2) == bench.drain(3) == []


def test_what_only_resembles_one_passes(bench):
    bench.start(rate="1 Gb/s")
    ip = IP(src="10.0.0.1", dst="10.0.0.3")
    later_fragment = IP(src="10.0.0.1", dst="10.0.0.3", frag=1)
    frames = [
        frame(ip / UDP(sport=QCN_PORT, dport=DCQCN_PORT)),
        frame(ip / UDP(sport=5000, dport=QCN_PORT)),
        frame(ip / TCP(sport=QCN_PORT, dport=QCN_PORT)),
        frame(later_fragment / UDP(sport=QCN_PORT, dport=QCN_PORT)),
        *[PLAIN[:12] + tags + PLAIN[12:100] for tags in STACKS[:-2]],
    ]
    bench.send(1, *frames)
    assert [bench.receive(3) for _ in frames] == frames


def test_notifications_pass_a_congested_port_untouched(bench):
    """Those of QCN come from a trusted port, and those of DCQCN from any."""
    everything = "ecn: {k: 0 pkt}, qcn: {qeq: 1 pkt, sampling: 100%, at: enqueue}"
    from_hosts = [dcqcn(PLAIN, "10.0.0.1", "10.0.0.3"), dcqcn(PLAIN, "fd00::1", "fd00::3")]
    for trusted, forms in [([], from_hosts), ([1], FORMS)]:
        bench.start(everything, trusted=trusted)
        frames = [PLAIN[:12] + form for form in forms] * 2
        assert bench.burst(frames) == (frames, [])
