"""PFC and RoCE at a real switch, frame by frame. Port 3 sends a frame in 50 ms."""

import json
import struct

import pytest
from scapy.layers.inet import IP, UDP

from harness import quench, wait_for
from harness.bench import pending_frames
from harness.frames import frame, ipv4

embedded_only = pytest.mark.parametrize("target", ["embedded"], indirect=True)

LOSSLESS = """version: 1
profiles: {p: {queue: {id: 3, lossless: true}}}
apply: [{profile: p, dscp: 26}]
"""
# 802.1Qbb: the address, MAC Control's EtherType and the opcode, a bit and a time for each priority.
PFC_ADDRESS, PFC = bytes.fromhex("0180c2000001"), bytes.fromhex("88080101")
CNP, SEND = 0x81, 0x04


def pause(quanta, priority=3):
    times = [quanta * (it == priority) for it in range(8)]
    body = struct.pack("!9H", 1 << priority, *times)
    return (PFC_ADDRESS + bytes.fromhex("020000000003") + PFC + body).ljust(60, b"\0")


def quanta_of(one):
    assert (one[:6], one[12:16], len(one)) == (PFC_ADDRESS, PFC, 60)
    enabled, *times = struct.unpack("!9H", one[16:34])
    assert enabled == 1 << 3
    return times[3]


def roce(payload, size=60):
    packet = IP(src="10.0.0.1", dst="10.0.0.3") / UDP(sport=49152, dport=4791)
    return frame(packet, payload, size=size)


@embedded_only
def test_a_full_queue_pauses_its_sender_and_loses_nothing(bench):
    bench.start(LOSSLESS, rate="2422.4 kb/s", shared_buffer={"size": "16 MB", "alpha": "1/256"})
    sent = [frame(ipv4(number, dscp=26)) for number in range(100)]
    bench.send(1, *sent)
    assert quanta_of(bench.receive(1)) == 0xFFFF
    assert [bench.receive(3) for _ in sent] == sent
    assert [quanta_of(one) for one in pending_frames(bench.sockets[1])][-1] == 0

    page = bench.await_metric("quench_pfc_pauses_sent_total", 1, port=1)
    assert page.sum("quench_drops_total") == 0
    assert page.sum("quench_pfc_pausing_seconds_total", port=1, queue=3) > 0.1
    assert page.sum("quench_pfc_headroom_peak_bytes", port=1) > 10 * 1514
    assert 50 * 1514 < page.sum("quench_buffer_peak_bytes", switch="s1") <= 100 * 1520
    assert "s1" in json.loads(quench("top", "--json", "--interval", "200ms").stdout)["buffers"]


@embedded_only
def test_a_pause_holds_only_its_priority_and_the_watchdog_and_doctor_report_it(bench):
    bench.start(LOSSLESS)
    bench.send(3, pause(0xFFFF))
    bench.await_metric("quench_pfc_pauses_received_total", 1)
    held, other = frame(ipv4(dscp=26)), frame(ipv4())
    bench.send(1, held, other)
    assert bench.receive(3) == other
    bench.await_metric("quench_pfc_watchdog_events_total", 1)
    report = json.loads(quench("doctor", "--json", "--duration", "200ms", status=None).stdout)
    assert "s1:3 is paused all the time" in json.dumps(report["fabric"])
    assert not pending_frames(bench.sockets[3])

    bench.send(3, pause(0))
    assert bench.receive(3) == held
    # A pause is for one link, and so is never forwarded.
    assert not pending_frames(bench.sockets[1])


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_bmv2_refuses_what_it_cannot_do_by_name(bench):
    bench.start()
    for text, word in ((LOSSLESS, "`lossless`"), ("sender: hpcc", "`hpcc`")):
        error = bench.apply(text, status=2).stderr
        assert word in error
        assert "bmv2" in error


def test_a_cnp_overtakes_data_and_other_roce_keeps_its_place(bench):
    bench.start("queue: {id: 3}")
    data, cnp = roce(bytes([SEND]), size=1514), roce(bytes([CNP]))
    # A datagram that ends before the opcode is forwarded like any other.
    empty = roce(b"", size=42)
    bench.send(1, *[data] * 8, empty, cnp)
    left = [bench.receive(3) for _ in range(10)]
    assert left.index(cnp) < 5
    assert left[-1] == empty
    wait_for(lambda: bench.metrics().sum("quench_sent_packets_total", port=3) == 10, "the count")
