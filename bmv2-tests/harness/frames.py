"""Frames to send, and the notifications to expect."""

import struct

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

SWITCH_MAC = "06:00:00:00:00:aa"
NOT_ECT, ECT1, ECT0, CE = range(4)


def mac(host):
    return f"02:00:00:00:00:{host:02x}"


def octets(address):
    return bytes.fromhex(address.replace(":", ""))


def frame(*layers, source=1, destination=3, size=1514):
    """A frame that is padded with zeros, inside its last layer, to `size` bytes."""
    packet = Ether(src=mac(source), dst=mac(destination))
    for layer in layers:
        packet /= layer
    return bytes(packet / bytes(size - len(packet)))


def ipv4(number=0, ecn=NOT_ECT, dscp=0, **fields):
    header = IP(src="10.0.0.1", dst="10.0.0.3", id=number, tos=dscp << 2 | ecn, **fields)
    return header / UDP(sport=5000, dport=5001)


def notification(sampled, feedback, offset, delta, tags=b"", priority=0):
    """The CNM from port 3. `offset` is Qeq - Q and `delta` is Q - Qold, in packets of 1500 B."""
    quoted = sampled[12 + len(tags) :][:64]
    return b"".join(
        [
            sampled[6:12] + octets(SWITCH_MAC) + tags,
            struct.pack("!HH", 0x22E7, feedback) + octets(SWITCH_MAC) + struct.pack("!H", 3),
            struct.pack("!hhH", offset * 1500 // 64, delta * 1500 // 64, priority << 13),
            sampled[:6] + struct.pack("!H", len(quoted)) + quoted,
        ]
    )
