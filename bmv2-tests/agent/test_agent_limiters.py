"""What a limiter slows, and how. Each test runs on HTB, and on `fq` where the kernel has it."""

import json
import socket
import struct
import threading
import time

import pytest
from scapy.layers.inet import TCP, UDP, IPOption_NOP

from harness import quench, run, wait_for
from harness.frames import frame, notification
from harness.host import (
    OWN,
    PEER,
    SECOND_PEER,
    datagram,
    ip,
    no_recovery,
    notification_about,
    tagged,
    udp,
)

FLOW = "udp 10.9.0.1:5000 > 10.9.0.3:5001"
UDP_SEGMENT = 103
# At 1 Mb/s, which 17 cuts by a quarter reach from 100 Mb/s.
FRAME_TIME = 1514 * 8 / 1e6


@pytest.fixture
def host(paced_host):
    return paced_host


def which_are_limited(host, *frames):
    """Sends 10 of each frame, and says for each whether a limiter of 1 Mb/s held them.

    A frame that is not held leaves while it is being sent, so the test needs no luck with time.
    """
    raw, verdicts = host.open(socket.AF_PACKET, socket.SOCK_RAW), []
    raw.bind(("nic", 0))
    for one in frames:
        tap, last = host.tap(), frame(size=500)
        for sent in [*[one] * 10, last]:
            raw.send(sent)
        taken = tap.take(11)
        assert sorted(data for _, data in taken) == sorted([*[one] * 10, last])
        times = [when for when, data in taken if data == one]
        verdicts.append(taken[-1][1] != last and times[-1] - times[0] > 7 * FRAME_TIME)
    return verdicts


def test_each_notification_cuts_its_flow_and_status_shows_it(host):
    host.start(no_recovery())
    host.notify(notification_about(), notification_about(), notification_about(udp(6000, 6), 16))
    status = host.status()
    assert (status["pacer"], status["revision"]) == (host.pacer, 1)
    assert status["limiters"][0] == {
        "traffic": FLOW,
        "per": "flow",
        "algorithm": "qcn",
        "rate_bps": 100e6 * 0.75**2,
        "target_bps": 100e6,
        "phase": "fast-recovery",
        "point": "s1:3",
        "notifications": 2,
        "sent_bytes": 0,
    }
    rows = [row.split() for row in quench("agent", "status").stdout.splitlines()]
    assert rows[-1][:6] == ["udp", "[fd09::1]:6000", ">", "[fd09::3]:5001", "qcn", "s1:3"]
    assert rows[-1][7:9] == ["87.5", "Mb/s"]
    assert host.metrics().values("quench_agent_limit_bytes_per_second") == [56.25e6 / 8]


def test_only_the_sampled_flow_is_slowed(host):
    host.start(no_recovery())
    options = ip(options=[IPOption_NOP()] * 8) / TCP(sport=7, dport=8)
    fragment = ip(dst=SECOND_PEER, flags="MF") / UDP(sport=1, dport=2)
    fcoe = frame()[:12] + b"\x89\x06" + bytes(1500)
    for sampled in [*map(frame, [udp(), udp(version=6), options, fragment]), fcoe]:
        host.notify(*[notification(sampled, 63, -5, 1)] * 7)
    limited = [udp(), udp(dscp=46), udp(version=6), options, ip() / TCP(sport=7, dport=8)]
    limited += [ip(dst=SECOND_PEER, frag=185, proto=17)]
    limited = [*map(frame, limited), tagged(frame(udp())), tagged(frame(udp(version=6))), fcoe]
    assert which_are_limited(host, *limited) == [True] * len(limited)
    free = [udp(5002), udp(to_port=5002), udp(dst=SECOND_PEER), udp(src="10.9.0.7"), udp(5002, 6)]
    free += [ip() / TCP(sport=5000, dport=5001), udp(version=6, dst="fd09::4")]
    free = [*map(frame, free), tagged(frame(udp(5002))), fcoe[:13] + b"\x07" + fcoe[14:]]
    assert which_are_limited(host, *free) == [False] * len(free)


@pytest.mark.parametrize(
    ("per", "traffic", "verdicts"),
    [
        ("destination", "dscp all but 46 > 10.9.0.3", [True, True, False, False]),
        ("class", "dscp all but 46", [True, True, True, False]),
    ],
)
def test_a_policy_widens_a_limiter_to_a_destination_or_a_class(host, per, traffic, verdicts):
    profiles = f"profiles: {{p: {{{no_recovery(f'per: {per}')}}}, voice: {{}}}}"
    host.start(f"version: 1\n{profiles}\napply: [{{profile: p}}, {{profile: voice, dscp: ef}}]")
    host.notify(*[notification_about(udp(port), 63) for port in range(1, 8)])
    assert host.rates() == {traffic: 1e6}
    others = [udp(9), udp(dscp=10), udp(dst=SECOND_PEER), udp(dscp=46)]
    assert which_are_limited(host, *map(frame, others)) == verdicts


def end_a_limited_flow(host):
    host.notify(notification_about(udp(1)))
    events = "quench_agent_limiter_events_total"
    wait_for(lambda: host.metrics().sum(events), "the look at which that flow has ended")


def test_new_flows_share_a_limiter_until_they_have_sent_their_allowance(host):
    host.start(
        no_recovery().replace("1 GB", "1 KB").replace("min_rate", "threshold: 1000, min_rate")
    )
    end_a_limited_flow(host)
    host.notify(*[notification_about(udp(port), 63) for port in range(2, 9)])
    assert host.rates()["new flows, dscp all"] == 1e6
    ack = ip() / TCP(sport=7, dport=8, flags="A", options=[("NOP", None)] * 4)
    raw, tap = host.open(socket.AF_PACKET, socket.SOCK_RAW), host.tap()
    raw.bind(("nic", 0))

    def limited_bytes(one, count):
        """A feedback of 1 has the agent read the count, and hardly changes the rate."""
        before = sent_bytes()
        for _ in range(count):
            raw.send(one)
            tap.take(1, lambda data: data == one)
        return sent_bytes() - before

    def sent_bytes():
        host.notify(notification_about(udp(next(ports)), 1))
        shared = [one for one in host.status()["limiters"] if one["traffic"].startswith("new")]
        return shared[0]["sent_bytes"]

    ports = iter(range(100, 200))
    # The allowance is 16 byte cycles, which the eleventh frame uses up.
    assert limited_bytes(frame(udp(9)), 15) == 11 * 1514
    assert limited_bytes(frame(udp(10, dst=SECOND_PEER)), 1) == 0
    assert limited_bytes(frame(ack, size=14 + len(ack)), 1) == 0
    assert limited_bytes(frame(ack), 1) == 1514
    host.notify(notification_about(udp(9), 1))
    assert limited_bytes(frame(udp(9)), 1) == 1514


def test_a_full_limiter_for_new_flows_still_takes_a_packet_of_each_tcp_flow(host):
    host.start(no_recovery().replace("1 GB", "100 KB").replace("1 Mb/s", "20 kb/s"))
    end_a_limited_flow(host)
    host.notify(*[notification_about(udp(port), 63) for port in range(2, 16)])
    raw, refusals = host.open(socket.AF_PACKET, socket.SOCK_RAW), []
    raw.bind(("nic", 0))
    # The queue holds 5,000 B, and sends a frame in 0.6 s.
    for one in [frame(udp(99))] * 10 + [frame(ip() / TCP(sport=port)) for port in range(10)]:
        try:
            raw.send(one)
        except OSError:
            refusals.append(one[23])
    assert set(refusals) == {socket.IPPROTO_UDP}


def test_a_notification_may_come_in_udp_and_with_a_tag(host):
    def strays():
        counters = run("nstat", "--noupdate", "--ignore", "--json", "UdpNoPorts", "Udp6NoPorts")
        return json.loads(counters.stdout)["kernel"]

    host.start(no_recovery())
    before = strays()
    routed = [
        datagram(notification_about(udp(1, version))[14:], 8935, version) for version in (4, 6)
    ]
    host.notify(*routed, *map(tagged, routed), tagged(notification_about()))
    assert sorted(host.rates().values()) == [56.25e6, 56.25e6, 75e6]
    # The host's own stack sees none of them, and so does not answer.
    assert strays() == before
    host.far.send(datagram(b"no notification", 8934))
    wait_for(lambda: strays() != before, "any other datagram to reach it")


@pytest.mark.parametrize("version", [4, 6])
def test_a_gso_packet_leaves_one_segment_at_a_time(host, version):
    host.start(no_recovery())
    host.notify(*[notification_about(udp(version=version))] * 17)
    (sender, to), tap = host.sender(version=version), host.tap()
    payload = 1500 - 8 - (20 if version == 4 else 40)
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, payload)
    sender.sendto(b"".join(bytes([number]) * payload for number in range(40)), to)
    taken = tap.take(40)
    assert [(len(data), data[-1]) for _, data in taken] == [(1514, n) for n in range(40)]
    assert 37 * FRAME_TIME < taken[-1][0] - taken[0][0] < 80 * FRAME_TIME
    # No five frames leave back to back.
    assert min(b[0] - a[0] for a, b in zip(taken, taken[4:], strict=False)) > FRAME_TIME


def test_a_fast_flow_keeps_its_gso_packets(host):
    host.start(no_recovery(), rate="10 Gb/s")
    host.notify(notification_about())
    (sender, to), tap = host.sender(), host.tap()
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1472)
    sender.sendto(bytes(40 * 1472), to)
    size = 42 + 40 * 1472
    assert len(tap.take(1)[0][1]) == size
    host.notify(notification_about())
    assert host.status()["limiters"][0]["sent_bytes"] == size


def test_a_cut_also_slows_what_is_queued_already(host):
    host.start(no_recovery().replace("1 Mb/s", "100 kb/s"))
    host.notify(*[notification_about()] * 22)
    (sender, to), tap = host.sender(), host.tap()
    # 100 Mb/s * 0.75^22 = 178 kb/s, at which four frames take 0.27 s. At 100 kb/s they take 0.48 s.
    for _ in range(16):
        sender.sendto(bytes(1472), to)
    for _ in range(5):
        host.far.send(notification_about())
    taken = tap.take(16)
    assert taken[-1][0] - taken[-5][0] > 0.37


def test_tagged_frames_leave_nothing_behind_in_the_queue(host):
    host.start(no_recovery().replace("1 Mb/s", "10 kb/s"))
    host.notify(notification_about())
    raw, tap = host.open(socket.AF_PACKET, socket.SOCK_RAW), host.tap()
    raw.bind(("nic", 0))
    # The queue holds 4 KiB, which 1,024 tags would fill.
    one = tagged(frame(udp(), size=500))
    for _ in range(1100):
        raw.send(one)
        tap.take(1)
    assert host.metrics().sum("quench_agent_refused_packets_total") == 0


def test_tcp_is_held_back_and_loses_nothing(host):
    host.start(no_recovery())
    with host.at_far_end():
        server = host.open()
    server.bind((PEER[4], 5001))
    server.listen()
    client = host.open()
    client.bind((OWN[4], 0))
    client.connect((PEER[4], 5001))
    # 100 Mb/s * 0.75^9 = 7.5 Mb/s, at which 1 MB takes over a second.
    host.notify(*[notification_about(ip() / TCP(sport=client.getsockname()[1], dport=5001))] * 9)
    tap, began = host.tap(), time.monotonic()
    threading.Thread(target=client.sendall, args=[bytes(1_000_000)]).start()
    with server.accept()[0] as sink:
        assert len(sink.makefile("rb").read(1_000_000)) == 1_000_000
    assert 1 < time.monotonic() - began < 10
    # A segment may be short, so this picks IPv4's TCP by its headers.
    frames = [data for _, data in tap.take(680, lambda it: it[12:14] + it[23:24] == b"\x08\0\6")]
    sequence = [struct.unpack("!I", data[38:42])[0] for data in frames]
    offsets = [(number - sequence[0]) % 2**32 for number in sequence]
    assert max(map(len, frames)) == 1514
    # A probe of the tail may repeat a segment. A loss would leave a gap.
    assert all(b <= max(offsets[: at + 1]) + 1448 for at, b in enumerate(offsets[1:]))
    assert host.metrics().sum("quench_agent_refused_packets_total") == 0


def test_a_packet_keeps_its_priority_and_meets_the_interface_s_own_qdisc(host):
    run("tc", "qdisc", "add", "dev", "nic", "root", "handle", "5:", "htb")
    run("tc", "class", "add", "dev", "nic", "classid", "5:7", "htb", "rate", "1gbit")
    host.start(no_recovery())
    host.notify(*[notification_about()] * 17)
    (sender, to), tap = host.sender(), host.tap()
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 0x50007)
    for _ in range(3):
        sender.sendto(bytes(1472), to)
    tap.take(3)
    assert "Sent 4542 bytes 3 pkt" in run("tc", "-s", "class", "show", "dev", "nic").stdout


def test_bytes_end_cycles_and_the_trace_shows_each_step(host):
    host.start("qcn: {qeq: 22 pkt}, reaction: {timer: 1000 s, byte_cycle: 15 KB}")
    tracer, (sender, to) = host.trace("--json", "--count", 2), host.sender()
    host.notify(notification_about())
    for _ in range(10):
        sender.sendto(bytes(1472), to)
    start, cycle = json.loads(tracer.communicate(timeout=30)[0])
    assert (start["event"], start["feedback"], start["rate_bps"]) == ("start", 32, 75e6)
    assert (cycle["event"], cycle["sent_bytes"], cycle["rate_bps"]) == ("bytes", 15140, 87.5e6)
    assert cycle["traffic"] == FLOW


def test_an_idle_flow_recovers_and_is_released(host):
    host.start("qcn: {qeq: 22 pkt}")
    tracer = host.trace()
    host.notify(notification_about())
    wait_for(lambda: not host.rates(), "the release")
    lines = iter(tracer.stdout.readline, "")
    assert f"start     {FLOW}: 75 Mb/s, target 100 Mb/s, fast-recovery, from s1:3" in next(lines)
    assert next(line for line in lines if " timer " not in line).split()[1] == "recovered"
    tracer.terminate()
    assert tracer.wait() == 0


def test_a_full_table_widens_and_then_ignores(host):
    host.start(no_recovery(), "--max-limiters", 8)
    page = host.notify(
        *[notification_about(udp(port)) for port in range(1, 11)],
        notification_about(udp(dst=SECOND_PEER)),
    )
    rates = host.rates()
    # Seven flows get their own. The next three share one, and the last gets none.
    assert (len(rates), rates["dscp all > 10.9.0.3"]) == (8, 100e6 * 0.75**3)
    full = "quench_agent_table_full_total"
    assert [page.sum(full, action=action) for action in ("widened", "ignored")] == [1, 1]


def test_a_new_policy_keeps_a_limiter_unless_it_takes_its_rule_away(host):
    host.start(no_recovery())
    host.notify(notification_about())
    for profile, rates in [(no_recovery("gd: 1/64"), {FLOW: 37.5e6}), ("ecn: {k: 20 pkt}", {})]:
        quench("policy", "apply", host.policy(profile), "--timeout", "1s", status=None)
        host.far.send(notification_about())
        wait_for(lambda: host.rates() == rates, "the new policy")  # noqa: B023
    assert "quench" not in host.settings()
