"""One switch and its controller, with a raw socket behind each port.

Host N is on port N. Ports 1 and 2 are fast, and port 3 sends 20 full frames a second.
"""

import json
import select
import socket
import struct

from . import BMV2, QUENCH, Metrics, Process, quench, run, switch_flags, wait_for
from .frames import SWITCH_MAC, frame, ipv4, mac

P4RUNTIME = "127.0.0.1:9559"
PORTS = (1, 2, 3)
# bmv2 takes about 60 ms to queue its first 170 frames. At this rate a frame holds the port for 125.
FOR_LONG_BURSTS = "96.896 kb/s"
SOL_PACKET, PACKET_AUXDATA, PACKET_IGNORE_OUTGOING, TP_STATUS_VLAN_VALID = 263, 8, 23, 16
SO_RCVBUFFORCE, SO_TIMESTAMPNS = 33, 35


def add_veth_pair(one, other):
    run("ip", "link", "add", one, "type", "veth", "peer", "name", other)
    for end in (one, other):
        # With offloads, bmv2's capture buffer is cut into so few slots that a burst is lost.
        run("ethtool", "-K", end, "tso", "off", "gso", "off", "gro", "off", "tx", "off")
        run("ip", "link", "set", end, "up")


def tap(interface):
    """Opens a raw socket that receives the frames that arrive at `interface`."""
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    raw.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    raw.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
    raw.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    raw.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
    raw.bind((interface, 3))
    raw.settimeout(10)
    return raw


def receive_timed(raw):
    """Returns the next frame's arrival time and its bytes, with its VLAN tag put back."""
    data, ancillary, _, _ = raw.recvmsg(1 << 17, 256)
    ancillary = {kind: value for _, kind, value in ancillary}
    status, *_, tci, tpid = struct.unpack("IIIHHHH", ancillary[PACKET_AUXDATA])
    seconds, nanoseconds = struct.unpack("qq", ancillary[SO_TIMESTAMPNS])
    tag = struct.pack("!HH", tpid, tci) if status & TP_STATUS_VLAN_VALID else b""
    return seconds + nanoseconds / 1e9, data[:12] + tag + data[12:]


def receive(raw):
    return receive_timed(raw)[1]


def pending_frames(raw):
    """Returns the frames that have arrived so far, without waiting for more."""
    frames = []
    while select.select([raw], [], [], 0)[0]:
        frames.append(receive(raw))
    return frames


class Bench:
    """A test calls `start` with a policy, and then sends and receives frames by port number."""

    def __init__(self, target, folder):
        self.target, self.folder = target, folder
        self.switch = self.controller = None
        self.target_flags = switch_flags(target)
        for port in PORTS:
            add_veth_pair(f"host{port}", f"port{port}")
        self.sockets = {port: tap(f"host{port}") for port in PORTS}
        self.start_switch()

    def start_switch(self):
        program = [BMV2] if self.target == "bmv2" else [QUENCH, "switch"]
        ports = [word for port in PORTS for word in ("-i", f"{port}@port{port}")]
        flags = ["--no-p4", "--device-id", 1, *ports, "--", "--grpc-server-addr", P4RUNTIME]
        flags += self.target_flags
        self.switch = Process(self.folder / "switch.log", *program, *flags)

    def policy(self, text):
        """Writes a policy file. `text` is a whole policy, or one profile for port 3."""
        if not text.startswith("version"):
            text = f"version: 1\nprofiles: {{p: {{{text}}}}}\napply: [{{profile: p, ports: [3]}}]"
        (self.folder / "policy.yaml").write_text(text)
        return self.folder / "policy.yaml"

    def launch(
        self,
        policy="",
        rate="242.24 kb/s",
        buffer=200,
        more_ports=(),
        flags=(),
        extra_hosts=(),
        routed=False,
        subnets=None,
        trusted=(),
        **switch,
    ):
        """Starts the controller, in place of any that runs.

        `extra_hosts` are on the ports from 100 on. If the fabric is `routed`, host N is 10.0.0.N
        and fd00::N.
        """
        if self.controller:
            self.controller.stop()
        ports = [
            {"id": port, "rate": "1 Gb/s", "buffer": "2000 pkt", "peer": f"h{port}"}
            for port in PORTS
        ]
        ports[2] |= {"rate": rate, "buffer": f"{buffer} pkt"}
        for port in trusted:
            ports[port - 1]["trusted"] = True
        ports += [{"id": port, "rate": "1 Gb/s"} for port in more_ports]
        ports += [{"id": 100 + at, "peer": host["name"]} for at, host in enumerate(extra_hosts)]
        own = {"name": "s1", "address": P4RUNTIME, "device_id": 1, "mac": SWITCH_MAC}
        own |= {"target": self.target, "ports": ports}
        own |= {"thrift": "127.0.0.1:9090"} if self.target == "bmv2" else {}
        hosts = [{"name": f"h{port}", "mac": mac(port)} for port in PORTS] + list(extra_hosts)
        fabric = {"version": 1, "rtt": "2 ms", "switches": [own | switch], "hosts": hosts}
        if routed:
            fabric["forwarding"] = "routed"
            for port in PORTS:
                hosts[port - 1]["ip"] = [f"10.0.0.{port}", f"fd00::{port}"]
                hosts[port - 1]["subnets"] = (subnets or {}).get(port, [])
        (self.folder / "fabric.json").write_text(json.dumps(fabric))
        self.start_controller(
            "--fabric", self.folder / "fabric.json", "--policy", self.policy(policy), *flags
        )

    def start_controller(self, *flags):
        self.controller = Process(self.folder / "controller.log", QUENCH, "controller", *flags)
        self.controller.await_output("^metrics")

    def start(self, *arguments, **options):
        self.launch(*arguments, **options)
        self.await_switch()

    def status(self):
        return json.loads(quench("status", "--json").stdout)["devices"][0]

    def await_switch(self):
        wait_for(lambda: self.status()["revision"], "the switch to hold the policy")

    def apply(self, policy, **options):
        return quench("policy", "apply", self.policy(policy), **options)

    def metrics(self):
        return Metrics.of("http://127.0.0.1:9561/metrics")

    def await_metric(self, name, value, port=3):
        """Returns the first scrape in which a counter reaches `value`, which it must not pass."""

        def reached():
            page = self.metrics()
            return page.sum(name, switch="s1", port=port) >= value and page

        page = wait_for(reached, f"{name} to be {value}")
        assert page.values(name, switch="s1", port=port) == [value]
        return page

    def send(self, port, *frames):
        for one in frames:
            self.sockets[port].send(one)

    def receive(self, port):
        return receive(self.sockets[port])

    def drain(self, port):
        """Returns all that is queued for `port`, by sending a last frame that marks the end."""
        source = 1 if port == 2 else 2
        last = frame(source=source, destination=port, size=60)[:12] + b"\x88\xb5the end".ljust(48)
        self.send(source, last)
        return list(iter(lambda: self.receive(port), last))

    def burst(self, frames, kept=None):
        """Sends frames from port 1 so that the one at position n meets a queue of exactly n.

        A first frame keeps port 3 busy meanwhile. It meets an empty queue, and leaves one.
        Returns what leaves port 3, and the notifications that leave port 1.
        """
        blocker = frame(ipv4(number=0xFFFF))
        last = frame(ipv4(), destination=2)
        for _ in range(5):
            self.send(1, blocker)
            assert self.receive(3) == blocker
            self.send(1, *frames, last)
            assert self.receive(2) == last
            if not select.select([self.sockets[3]], [], [], 0)[0]:
                return [self.receive(3) for _ in range(kept or len(frames))], self.drain(1)
            self._restart_switch()
        raise AssertionError("this machine is too slow to fill the queue within a frame's time")

    def _restart_switch(self):
        """Resets the switch after a burst in which a frame left before the last was queued."""
        self.switch.stop()
        wait_for(lambda: not self.status()["connected"], "the switch to be missed")
        for raw in self.sockets.values():
            pending_frames(raw)
        self.start_switch()
        self.await_switch()

    def close(self):
        for process in filter(None, (self.controller, self.switch)):
            process.stop()
            print(process.log.read_text()[-3000:])
        for port, raw in self.sockets.items():
            raw.close()
            run("ip", "link", "delete", f"host{port}")
