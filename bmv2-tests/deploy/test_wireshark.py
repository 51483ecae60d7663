"""The dissector of deploy/wireshark, on notifications that a switch made."""

import shutil

import pytest
from scapy.layers.l2 import Dot1Q
from scapy.utils import wrpcap

from harness import ROOT, run
from harness.frames import CE, SWITCH_MAC, dcqcn, frame, in_udp, ipv4, ipv6, mac, to_router

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not on PATH")

FLOW = [f"quench_quote.{name}" for name in ("src", "dst", "src6", "dst6", "srcport", "dstport")]
IPV4, IPV6 = "10.0.0.1|10.0.0.3|||5000|5001", "||fd00::1|fd00::3|5000|5001"


def dissect(folder, frames, *fields):
    wrpcap(str(folder / "frames.pcap"), frames, linktype=1)
    flags = ["-n", "-X", f"lua_script:{ROOT / 'deploy/wireshark/quench.lua'}", "-T", "fields"]
    flags += ["-E", "separator=|", *[f"-e{field}" for field in (*fields, "_ws.lua.error")]]
    lines = run("tshark", "-r", folder / "frames.pcap", *flags).stdout.splitlines()
    assert all(line.endswith("|") for line in lines), lines
    return [line[:-1] for line in lines]


def test_qcn_notifications_of_every_form(bench):
    bench.start("qcn: {qeq: 1 pkt, w: 2, sampling: 100%, at: enqueue}", routed=True)
    tagged = frame(ipv6(), size=200)
    frames = [
        frame(ipv4()),
        frame(ipv4(dscp=26)),
        tagged[:12] + bytes.fromhex("81006009 22e9beef") + tagged[12:],
        to_router(ipv4(dscp=10)),
        to_router(Dot1Q(vlan=7, prio=2), ipv6(dscp=46)),
    ]
    fields = [f"qcn.{name}" for name in ("feedback", "offset", "delta", "priority")]
    fields += ["vlan.id", "cntag.flow", "udp.dstport", "quench_quote.dscp", *FLOW]
    fields += ["qcn.cpid.switch", "qcn.cpid.port", "qcn.destination", "qcn.length"]
    same = f"{SWITCH_MAC}|3|{mac(3)}|64"
    # Fb = Q + 1 and FbMax = 5. A packet is 23.4 units of 64 B.
    assert dissect(bench.folder, bench.burst(frames)[1], *fields) == [
        f"25|0|23|0||||26|{IPV4}|{same}",
        f"37|-24|23|3|9|0xbeef||0|{IPV6}|{same}",
        f"50|-47|23|0|||8935|10|{IPV4}|{same}",
        f"63|-71|23|2|7||8935|46|{IPV6}|{same}",
    ]


def test_dcqcn_notifications_and_damaged_ones(tmp_path):
    start = frame()[:12]
    frames = [
        start + dcqcn(frame(ipv4(ecn=CE)), "10.0.0.3", "10.0.0.1"),
        start + dcqcn(frame(ipv6(ecn=CE)), "fd00::3", "fd00::1"),
    ]
    assert dissect(tmp_path, frames, "dcqcn.length", "quench_quote.ecn", *FLOW, "_ws.col.Info") == [
        f"64|3|{IPV4}|CE seen: 10.0.0.1 port 5000 > 10.0.0.3 port 5001",
        f"64|3|{IPV6}|CE seen: fd00::1 port 5000 > fd00::3 port 5001",
    ]
    damaged = [bytes(23), b"\x10" + bytes(23), bytes(23) + b"\x01"]
    frames = [start + in_udp(message, "10.0.0.3", "10.0.0.1") for message in damaged]
    assert dissect(tmp_path, frames, "_ws.expert.message") == [
        "The notification is cut short",
        "The version is not 0",
        "The quote is cut short",
    ]
    quoted = [frame(ip)[:size] for ip in (ipv4(), ipv6()) for size in range(12, 60)]
    frames = [start + dcqcn(one, "10.0.0.3", "10.0.0.1") for one in quoted]
    assert dissect(tmp_path, frames, "dcqcn.version", "_ws.expert") == ["0|"] * len(frames)
