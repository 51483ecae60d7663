"""A leaf-spine of real switches, and numbered traffic between all of its hosts."""

import itertools
import struct
import threading
import time

import pytest

from . import wait_for
from .bench import pending_frames
from .frames import mac, octets
from .network import Network

FORWARDING = pytest.mark.parametrize("forwarding", ["routed", "bridged"])
LEAVES = (1, 2, 3)


def router(leaf):
    return f"06:00:00:00:00:0{leaf}"


def leaf_spine(forwarding="routed", **uplink):
    """Host hN is on port 1 of leafN, whose ports 8 and 9 lead to port N of spine1 and spine2."""

    def leaf(n):
        ports = [{"id": 1, "peer": f"h{n}"}]
        ports += [{"id": 7 + spine, "peer": f"spine{spine}:{n}"} | uplink for spine in (1, 2)]
        return {"name": f"leaf{n}", "mac": router(n), "ports": ports}

    spines = [{"name": f"spine{n}", "ports": [{"id": at} for at in LEAVES]} for n in (1, 2)]
    hosts = [{"name": f"h{n}", "mac": mac(n), "ip": f"10.0.{n}.1"} for n in LEAVES]
    switches = [*map(leaf, LEAVES), *spines]
    return {"version": 1, "forwarding": forwarding, "switches": switches, "hosts": hosts}


def start(network: Network, fabric, *flags):
    """Starts the switches and a controller, and returns that once it has seen every link work."""
    network.build(fabric)
    controller = network.start_controller(fabric, *flags)
    controller.await_links({})
    return controller


def datagram(fabric, source, destination, port, payload):
    ip = struct.pack("!BBHIBBH", 0x45, 0, 28 + len(payload), 0, 64, 17, 0)
    ip += bytes([10, 0, source, 1, 10, 0, destination, 1])
    to = router(source) if fabric["forwarding"] == "routed" else mac(destination)
    udp = struct.pack("!HHHH", port, 5001, 8 + len(payload), 0)
    return octets(to) + octets(mac(source)) + b"\x08\x00" + ip + udp + payload


class Traffic:
    """Sends about 400 small datagrams a second, in 8 flows for each pair of hosts."""

    def __init__(self, network, fabric, hosts=LEAVES):
        self.network, self.fabric = network, fabric
        self.flows = list(itertools.product(range(8), itertools.permutations(hosts, 2)))
        self.taps = {host: network.at(f"h{host}") for host in hosts}
        self.sent, self.arrived, self.is_done = [], set(), False
        self.thread = threading.Thread(target=self._send, daemon=True)

    def __enter__(self):
        self.thread.start()
        self.await_delivery()
        return self

    def __exit__(self, *_):
        self.is_done = True
        self.thread.join()

    def _send(self):
        for number, (flow, pair) in enumerate(itertools.cycle(self.flows)):
            if self.is_done:
                return
            self.sent.append((time.monotonic(), pair))
            payload = number.to_bytes(32)
            self.taps[pair[0]].send(datagram(self.fabric, *pair, 20_000 + flow, payload))
            time.sleep(0.002)

    def await_delivery(self):
        """Waits until every flow has delivered two packets in a row, sent after this call."""
        first, span = len(self.sent), 2 * len(self.flows)

        def is_delivered():
            for raw in self.taps.values():
                self.arrived.update(int.from_bytes(one[-8:]) for one in pending_frames(raw))
            self.checked = max(self.arrived, default=0) - span // 2
            recent = range(self.checked - span, self.checked)
            return recent.start >= first and self.arrived.issuperset(recent)

        wait_for(is_delivered, "every flow to deliver")

    def lost(self):
        """Waits for delivery, and returns the time and the hosts of each packet that was lost."""
        self.await_delivery()
        return [self.sent[number] for number in range(self.checked) if number not in self.arrived]

    def crosses(self, interface):
        """Whether any of the traffic arrives at `interface` at present."""
        pending_frames(raw := self.network.at(interface))
        self.await_delivery()
        return bool(pending_frames(raw))
