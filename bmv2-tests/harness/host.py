"""One host and its agent. The test plays the switch, at the other end of a veth.

The interface is `nic`, with the addresses OWN. Its peer is `far`, which is in a namespace of its
own, with the addresses PEER.
"""

import json
import signal
import socket
import struct
import subprocess
from pathlib import Path

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from . import QUENCH, Metrics, Process, in_netns, quench, run, wait_for
from .bench import receive_timed, tap
from .frames import SWITCH_MAC, frame, mac, notification
from .lab import policy

FABRIC = f"""version: 1
rtt: 2 ms
switches:
  - {{name: s1, address: "127.0.0.1:1", target: embedded, mac: "{SWITCH_MAC}",
     ports: [{{id: 1, rate: RATE, peer: h1}}, {{id: 3, rate: RATE}}]}}
hosts: [{{name: h1, mac: "{mac(1)}", subnets: SUBNETS}}]
"""
OWN = {4: "10.9.0.1", 6: "fd09::1"}
PEER = {4: "10.9.0.3", 6: "fd09::3"}
SECOND_PEER = "10.9.0.4"
FORWARDING = Path("/proc/sys/net/ipv4/ip_forward")
NOTIFICATIONS = "quench_agent_notifications_total"


def commands(*lines):
    for line in lines:
        run(*line.split())


def has_fq():
    return not run(
        "unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "fq", status=None
    ).returncode


def no_recovery(more=""):
    """Returns a QCN profile whose limiters never recover, and slow to 1 Mb/s at the least."""
    keys = "timer: 1000 s, byte_cycle: 1 GB, min_rate: 1 Mb/s"
    return f"qcn: {{qeq: 22 pkt}}, reaction: {{{keys}, {more}}}"


def ip(version=4, dscp=0, ecn=0, **fields):
    fields = {"src": OWN[version], "dst": PEER[version]} | fields
    return IP(tos=dscp << 2 | ecn, **fields) if version == 4 else IPv6(tc=dscp << 2 | ecn, **fields)


def udp(port=5000, version=4, to_port=5001, **fields):
    return ip(version, **fields) / UDP(sport=port, dport=to_port)


def notification_about(packet=None, feedback=32):
    """Builds the native notification about `packet`. A feedback of 32 cuts a quarter."""
    return notification(frame(packet or udp()), feedback, -5, 1)


def datagram(payload, port, version=4, **fields):
    """Builds a frame from the peer to this host, with `port` at both ends."""
    fields = {"src": PEER[version], "dst": OWN[version]} | fields
    packet = udp(port, version, port, **fields) / payload
    return frame(packet, source=3, destination=1, size=14 + len(packet))


def tagged(untagged, vlan=7):
    return untagged[:12] + struct.pack("!HH", 0x8100, vlan) + untagged[12:]


class Host:
    """A test calls `start` with a profile, sends notifications with `notify`, and reads `tap`."""

    def __init__(self, folder, pacer="auto"):
        self.folder, self.pacer, self.processes, self.sockets = folder, pacer, [], []
        self.holder, self.namespace = self.new_namespace()
        self.forwarded_before, self.has_nat = FORWARDING.read_text(), False
        self.create_link()

    def new_namespace(self):
        holder = self.run("unshare", "--net", "sh", "-c", "echo ready; exec sleep infinity")
        holder.await_output("ready")
        return holder, f"/proc/{holder.child.pid}/ns/net"

    def create_link(self):
        far = ["name", "far", "address", mac(3), "netns", self.holder.child.pid]
        run("ip", "link", "add", "nic", "address", mac(1), "type", "veth", "peer", *far)
        Path("/proc/sys/net/ipv6/conf/nic/disable_ipv6").write_text("0")
        self.bring_up_nic()
        with self.at_far_end():
            for address in (f"{PEER[4]}/24", f"{SECOND_PEER}/24"):
                run("ip", "address", "add", address, "dev", "far")
            run("ip", "address", "add", f"{PEER[6]}/64", "dev", "far", "nodad")
            run("ip", "link", "set", "far", "up")
            self.far = self.open(socket.AF_PACKET, socket.SOCK_RAW)
            self.far.bind(("far", 0))
        wait_for(lambda: "state UP" in run("ip", "link", "show", "nic").stdout, "the carrier")

    def bring_up_nic(self):
        run("ip", "address", "replace", f"{OWN[4]}/24", "dev", "nic")
        run("ip", "address", "replace", f"{OWN[6]}/64", "dev", "nic", "nodad")
        run("ip", "link", "set", "nic", "up")
        for peer in (*PEER.values(), SECOND_PEER):
            run("ip", "neighbor", "replace", peer, "lladdr", mac(3), "dev", "nic")

    def bridge(self):
        """Makes `nic` a port of `nic-bridge`, which has another MAC address and takes its IPv4."""
        commands(
            f"ip link add nic-bridge address {mac(0x21)} type bridge",
            "ip address flush dev nic",
            "ip link set nic master nic-bridge",
            f"ip address add {OWN[4]}/24 dev nic-bridge",
            "ip link set nic-bridge up",
        )

    def guest(self, address, gateway=None):
        """Adds a namespace behind the veth `nic-guest`, which is bridged if it has no `gateway`."""
        holder, namespace = self.new_namespace()
        commands(f"ip link add nic-guest up type veth peer eth0 netns {holder.child.pid}")
        with in_netns(namespace):
            commands(f"ip address add {address}/24 dev eth0", "ip link set eth0 up")
            if gateway:
                commands(f"ip route add default via {gateway}")
        if gateway:
            commands(f"ip address add {gateway}/24 dev nic-guest")
            FORWARDING.write_text("1")
        else:
            commands("ip link set nic-guest master nic-bridge")
        return namespace

    def masquerade(self):
        chain = "chain out { type nat hook postrouting priority 100; oifname nic masquerade; }"
        run("nft", f"table ip guests {{ {chain}; }}")
        self.has_nat = True

    def vxlan(self, port=4789, options="", mtu=1450):
        """Adds a tunnel to the peer. This end is 10.7.0.1 and fd07::1, and that is .3 and ::3."""

        def end(own, other):
            ends = f"local 10.9.0.{own} remote 10.9.0.{other} dstport {port}"
            commands(f"ip link add nic-vxlan mtu {mtu} type vxlan id 7 {ends} {options}")
            Path("/proc/sys/net/ipv6/conf/nic-vxlan/disable_ipv6").write_text("0")
            commands(
                f"ip address add 10.7.0.{own}/24 dev nic-vxlan",
                f"ip address add fd07::{own}/64 dev nic-vxlan nodad",
                "ip link set nic-vxlan up",
            )

        end(1, 3)
        with self.at_far_end():
            end(3, 1)

    def at_far_end(self):
        return in_netns(self.namespace)

    def open(self, *kind):
        return self.keep(socket.socket(*kind))

    def keep(self, opened):
        self.sockets.append(opened)
        opened.settimeout(30)
        return opened

    def sender(self, port=5000, version=4, to=None, dscp=0):
        """Returns a UDP socket and its destination, port 5001. ICMP errors do not reach it."""
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        sender = self.open(family, socket.SOCK_DGRAM)
        sender.bind((OWN[version], port))
        level = (socket.IPPROTO_IP, socket.IP_TOS)
        level = level if version == 4 else (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)
        sender.setsockopt(*level, dscp << 2)
        return sender, (to or PEER[version], 5001)

    def tap(self):
        with self.at_far_end():
            return Tap(self.keep(tap("far")))

    def run(self, *command):
        self.processes.append(Process(self.folder / f"{len(self.processes)}.log", *command))
        return self.processes[-1]

    def policy(self, text):
        """Writes a policy file. `text` is a whole policy, or one profile."""
        (rules := self.folder / "policy.yaml").write_text(text if "apply" in text else policy(text))
        return rules

    def controller(self, text, *flags, rate="100 Mb/s", subnets=""):
        described = FABRIC.replace("RATE", rate).replace("SUBNETS", f"[{subnets}]")
        (fabric := self.folder / "fabric.yaml").write_text(described)
        files = ["--fabric", fabric, "--policy", self.policy(text)]
        return self.start_controller(*files, *flags)

    def start_controller(self, *flags):
        """Starts a controller with a store of its own, so that its revisions begin at 1."""
        store = self.folder / f"history{len(self.processes)}"
        self.controller_process = self.run(QUENCH, "controller", "--state", store, *flags)
        return self.controller_process

    def agent(self, *flags, name="h1", through=(), interface="nic"):
        flags += ("--name", name, "--interface", interface, "--metrics", "127.0.0.1:9562")
        flags += ("--pacer", self.pacer, "--state", self.folder / "state")
        flags += ("--controller", "127.0.0.1:2,127.0.0.1:9560")
        return self.run(*through, QUENCH, "agent", *flags)

    def start(self, text, *flags, interface="nic", **options):
        self.controller(text, **options)
        agent = self.agent(*flags, interface=interface)
        agent.await_output("revision 1 is in force")
        return agent

    def notify(self, *frames):
        """Sends the frames to the agent, and returns its metrics once it has counted them."""
        received = self.metrics().sum(NOTIFICATIONS) + len(frames)
        for one in frames:
            self.far.send(one)
        wait_for(lambda: self.metrics().sum(NOTIFICATIONS) == received, "the notifications")
        return self.metrics()

    def metrics(self):
        return Metrics.of("http://127.0.0.1:9562/metrics")

    def status(self):
        return json.loads(quench("agent", "status", "--json").stdout)

    def rates(self):
        return {one["traffic"]: one["rate_bps"] for one in self.status()["limiters"]}

    def trace(self, *flags):
        """Starts `quench agent trace`, and returns its process once the trace has begun."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        tracer = subprocess.Popen([QUENCH, "agent", "trace", *map(str, flags)], **pipes)
        assert tracer.stderr.readline().startswith("Tracing")
        return tracer

    def settings(self):
        """Returns a listing of all the network settings that an agent might change."""
        lines = ["tc qdisc show", "ip -brief link", "ip route"]
        lines += [f"tc filter show dev nic {side}" for side in ("ingress", "egress")]
        return "".join(run(*line.split()).stdout for line in lines)

    def close(self):
        for process in self.processes[:0:-1]:
            process.child.terminate()
            process.child.send_signal(signal.SIGCONT)
            process.child.wait()
            print(process.log.read_text()[-3000:])
        for opened in self.sockets:
            opened.close()
        for link in json.loads(run("ip", "-json", "link").stdout):
            if link["ifname"].startswith(("nic", "quench")):
                run("ip", "link", "delete", link["ifname"], status=None)
        FORWARDING.write_text(self.forwarded_before)
        if self.has_nat:
            run("nft", "delete table ip guests")
        self.holder.stop()


class Tap:
    """Captures the frames that leave the host, each with the time at which it did."""

    def __init__(self, raw):
        self.raw = raw

    def take(self, count, wanted=lambda frame: len(frame) > 400):
        """Waits for `count` frames. By default it skips small ones, such as neighbor discovery."""
        taken = []
        while len(taken) < count:
            when, data = receive_timed(self.raw)
            if wanted(data):
                taken.append((when, data))
        return taken
