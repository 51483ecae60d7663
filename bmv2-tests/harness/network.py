"""The switches of a fabric, cabled as it says, with their controller."""

import contextlib
import ctypes
import json
import socket
import struct

from . import run
from .bench import add_veth_pair, pending_frames, tap
from .fleet import Fleet

SO_ATTACH_FILTER, ETHERTYPE_PROBE = 26, 0x88B6


def hide_probes(raw):
    """Gives a socket a classic BPF filter that loads the EtherType, and drops the link probes."""
    code = [(0x28, 0, 0, 12), (0x15, 0, 1, ETHERTYPE_PROBE), (6, 0, 0, 0), (6, 0, 0, 1 << 18)]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in code))
    where = struct.pack("HP", len(code), ctypes.addressof(program))
    raw.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, where)
    pending_frames(raw)
    return raw


@contextlib.contextmanager
def losing(*interfaces):
    """Makes the interfaces silently lose all that they send, for a while."""
    for interface in interfaces:
        run("tc", "qdisc", "add", "dev", interface, "root", "blackhole")
    try:
        yield
    finally:
        for interface in interfaces:
            run("tc", "qdisc", "delete", "dev", interface, "root")


class Network(Fleet):
    """Port N of switch S is the interface S-N. A host's interface has the host's name."""

    def __init__(self, folder, target):
        super().__init__(folder, target)
        self.cables, self.taps = [], {}

    def __exit__(self, *_):
        super().__exit__()
        for raw in self.taps.values():
            raw.close()
        for end in self.cables:
            # A veth that led into a namespace may have gone with that namespace.
            run("ip", "link", "delete", end, status=None)
        for daemon in self.daemons:
            print(daemon.log.name, daemon.log.read_text()[-2000:], sep="\n")

    def build(self, fabric):
        """Cables and starts the switches, and adds their addresses to `fabric`.

        The fabric must name each link at one end only.
        """
        for switch in fabric["switches"]:
            for port in filter(lambda port: "peer" in port, switch["ports"]):
                self.cables.append(f"{switch['name']}-{port['id']}")
                add_veth_pair(self.cables[-1], port["peer"].replace(":", "-"))
        for switch in fabric["switches"]:
            name = switch["name"]
            interfaces = [f"{port['id']}@{name}-{port['id']}" for port in switch["ports"]]
            switch |= self.run_switch(name, interfaces=interfaces)

    def start_controller(self, fabric, *flags):
        """Starts a controller, and returns it once the switches hold its first revision."""
        self.describe(fabric)
        controller = self.controller(*flags)
        controller.await_switches(*[1] * len(fabric["switches"]))
        return controller

    def describe(self, fabric):
        self.fabric.write_text(json.dumps(fabric, indent=1))

    def at(self, interface):
        """Returns a raw socket on `interface`. It misses probes, and what came before the call."""
        if interface not in self.taps:
            self.taps[interface] = hide_probes(tap(interface))
        return self.taps[interface]
