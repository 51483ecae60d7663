"""Frames to send, and the notifications to expect."""

import struct

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

SWITCH_MAC = "06:00:00:00:00:aa"
QCN_PORT, DCQCN_PORT = 8935, 8936
NOT_ECT, ECT1, ECT0, CE = range(4)


def mac(host):
    return f"02:00:00:00:00:{host:02x}"


def octets(address):
    return bytes.fromhex(address.replace(":", ""))


def frame(*layers, source=1, destination=3, size=1514):
    """Builds a frame that is padded with zeros, inside its last layer, to `size` bytes."""
    packet = Ether(src=mac(source), dst=mac(destination))
    for layer in layers:
        packet /= layer
    return bytes(packet / bytes(size - len(packet)))


def ipv4(number=0, ecn=NOT_ECT, dscp=0, **fields):
    fields = {"src": "10.0.0.1", "dst": "10.0.0.3"} | fields
    return IP(id=number, tos=dscp << 2 | ecn, **fields) / UDP(sport=5000, dport=5001)


def ipv6(ecn=NOT_ECT, dscp=0, **fields):
    fields = {"src": "fd00::1", "dst": "fd00::3"} | fields
    return IPv6(tc=dscp << 2 | ecn, **fields) / UDP(sport=5000, dport=5001)


def marked(frames):
    return [one[15] & 3 == CE for one in frames]


def addressed(one, source, destination):
    """Returns the frame `one` with other MAC addresses."""
    return octets(destination) + octets(source) + one[12:]


def to_router(*layers, router=SWITCH_MAC, source=1, **options):
    return addressed(frame(*layers, **options), mac(source), router)


def from_router(*layers, router=SWITCH_MAC, destination=3, **options):
    return addressed(frame(*layers, **options), router, mac(destination))


def in_udp(payload, source, destination, port=QCN_PORT, hops=64):
    """Returns the EtherType and the IP packet of a notification that travels in UDP."""
    if ":" in source:
        ethertype, ip = b"\x86\xdd", IPv6(src=source, dst=destination, tc=48 << 2, hlim=hops)
    else:
        ethertype = b"\x08\x00"
        ip = IP(src=source, dst=destination, tos=48 << 2, id=0, flags="DF", ttl=hops)
    return ethertype + bytes(ip / UDP(sport=port, dport=port, chksum=0) / payload)


def dcqcn(marked, source, destination):
    """Returns the EtherType and the IP packet of a receiver's notification about `marked`."""
    quoted = marked[12:][:64]
    return in_udp(struct.pack("!HH", 0, len(quoted)) + quoted, source, destination, DCQCN_PORT)


def routed_notification(delivered, feedback, offset, delta, tags=b"", priority=0, skipped=0):
    """Builds the notification that host 1 gets about a frame that was routed to host 3.

    The delivered frame had `skipped` more bytes of tags than the notification's `tags`.
    """
    bare = delivered[:12] + delivered[12 + len(tags) + skipped :]
    message = notification(bare, feedback, offset, delta, priority=priority)[14:]
    ends = ("10.0.0.3", "10.0.0.1") if bare[12:14] == b"\x08\x00" else ("fd00::3", "fd00::1")
    return octets(mac(1)) + octets(SWITCH_MAC) + tags + in_udp(message, *ends)


def notification(sampled, feedback, offset, delta, tags=b"", priority=0):
    """Builds the congestion notification message (CNM) that port 3 sends about `sampled`.

    `offset` is Qeq - Q and `delta` is Q - Qold, in packets of 1500 B.
    """
    quoted = sampled[12 + len(tags) :][:64]
    return b"".join(
        [
            sampled[6:12] + octets(SWITCH_MAC) + tags,
            struct.pack("!HH", 0x22E7, feedback) + octets(SWITCH_MAC) + struct.pack("!H", 3),
            struct.pack("!hhH", offset * 1500 // 64, delta * 1500 // 64, priority << 13),
            sampled[:6] + struct.pack("!H", len(quoted)) + quoted,
        ]
    )
