"""Calls bmv2's Thrift server, as someone else might."""

import socket
import struct


class I64(int):
    """Marks a number that Thrift must encode in 64 bits."""


def text(value):
    return struct.pack("!i", len(value)) + value.encode()


def thrift(method, *fields):
    """Calls `method`. Each field is a pair of its id and a number or a string."""
    call = struct.pack("!I", 0x80010001) + text(method) + bytes(4)
    for number, value in fields:
        if isinstance(value, str):
            call += struct.pack("!bh", 11, number) + text(value)
        else:
            layout, kind = ("!bhq", 10) if isinstance(value, I64) else ("!bhi", 8)
            call += struct.pack(layout, kind, number, value)
    with socket.create_connection(("127.0.0.1", 9090)) as server:
        server.sendall(call + b"\0")
        assert server.recv(4096)[:4] == struct.pack("!I", 0x80010002)
