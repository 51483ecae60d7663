"""Routed fabrics of several switches."""

import contextlib
import copy
import hashlib
import itertools
import json
import re
import struct
import threading
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

import pytest
import yaml
from p4.v1 import p4runtime_pb2 as pb
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Ether

from harness import ROOT, run, wait_for
from harness.bench import pending_frames, receive
from harness.fleet import ecn_policy
from harness.frames import QCN_PORT, frame, mac, octets
from harness.network import Network
from harness.p4runtime import P4INFO, Client, Proxy, id_of, thresholds

MANUAL = (ROOT / "docs/reference/fabric.md").read_text().split("## Routed")[1]
LEAF1, LEAF2 = "06:00:00:00:00:01", "06:00:00:00:00:02"
IPV4, IPV6 = IP(src="10.0.1.1", dst="10.0.2.1"), IPv6(src="fd00:1::1", dst="fd00:2::1")


def block(language):
    return re.search(f"```{language}\n(.*?)```", MANUAL, re.S)[1]


@pytest.fixture
def fabric():
    """The manual's fabric: h1 is on leaf1 and h2 on leaf2, whose ports 8 and 9 lead to spines."""
    return yaml.safe_load(block("yaml"))


@pytest.fixture
def network(target, tmp_path):
    with Network(tmp_path, target) as network:
        yield network


def from_h1(packet):
    return bytes(Ether(src=mac(1), dst=LEAF1) / packet)


def flows(count):
    kinds = itertools.cycle(itertools.product([IPV4, IPV6], [UDP, TCP]))
    return [
        ip / kind(sport=20_000 + n, dport=5001)
        for n, (ip, kind) in zip(range(count), kinds, strict=False)
    ]


def carry(network, frames, *links):
    """Sends the frames from h1 to h2. Returns for each those of the `links` at which it arrived."""
    taps, sender, receiver = (
        {link: network.at(link) for link in links},
        network.at("h1"),
        network.at("h2"),
    )
    ways = []
    for one in frames:
        sender.send(one)
        assert receive(receiver)[-8:] == one[-8:]
        ways.append(tuple(link for link, raw in taps.items() if pending_frames(raw)))
    return ways


def choice(packet, router, members):
    """Computes a flow's next hop with the formula that the manual gives."""
    ip, transport = packet, packet.payload
    key = ip_address(ip.src).packed + ip_address(ip.dst).packed
    key += struct.pack("!BHH", 6 if TCP in packet else 17, transport.sport, transport.dport)
    salt = int.from_bytes(hashlib.sha256(octets(router)).digest()[:4]) | 1
    return (zlib.crc32(key) * salt % 2**32 >> 16) * members >> 16


def test_a_flow_takes_the_port_of_its_hash_and_fragments_stay_together(network, fabric):
    network.build(fabric)
    network.start_controller(fabric)
    spines, packets = ["spine1-1", "spine2-1"], flows(120)
    ways = carry(network, map(from_h1, packets), *spines)
    assert ways == [(spines[choice(packet, LEAF1, 2)],) for packet in packets]
    assert min(Counter(ways).values()) >= 40

    for port in range(8):
        datagram = UDP(sport=port, dport=5001) / bytes(range(200))
        for pieces in (
            fragment(IPV4 / datagram, 80),
            fragment6(IPV6 / IPv6ExtHdrFragment(id=port) / datagram, 128),
        ):
            assert len(pieces) == 3
            assert len(set(carry(network, map(from_h1, pieces), *spines))) == 1


def test_the_second_tier_parts_the_flows_that_the_first_sent_one_way(network, fabric):
    """The leaves are joined through one spine, by two links each."""
    leaf1, leaf2, spine, _ = fabric["switches"]
    leaf1["ports"][2]["peer"], leaf2["ports"][2]["peer"] = "spine1:3", "spine1:4"
    spine["ports"] += [{"id": 3}, {"id": 4}]
    fabric["switches"].pop()
    network.build(fabric)
    network.start_controller(fabric)
    links = ["spine1-1", "spine1-3", "leaf2-8", "leaf2-9"]
    ways = Counter(carry(network, map(from_h1, flows(200)), *links))
    # Each of the four paths expects 50, with a standard deviation of 6.
    assert set(ways) == set(itertools.product(links[:2], links[2:]))
    assert min(ways.values()) >= 30


def test_a_notification_crosses_two_routers_and_a_flood_none(network, fabric):
    fabric["switches"][1]["ports"][0] |= {"rate": "1.2 Mb/s", "buffer": "50 pkt"}
    network.build(fabric)
    controller = network.start_controller(fabric)
    controller.apply(
        """version: 1
profiles: {p: {qcn: {qeq: 1 pkt, sampling: 100%}}}
apply: [{profile: p, switch: leaf2, ports: [1]}]"""
    )
    h1, others = network.at("h1"), [network.at(link) for link in ("spine1-1", "spine2-1")]
    h1.send(octets("ff:ff:ff:ff:ff:ff") + frame(IPV4)[6:])
    for ip in (IPV4, IPV6):
        for _ in range(10):
            h1.send(from_h1(ip / UDP(sport=5000, dport=5001) / bytes(1400)))
        answer = next(one for one in iter(lambda: Ether(receive(h1)), None) if type(ip) in one)
        assert (answer.src, answer.dst) == (LEAF1, mac(1))
        assert (answer.payload.src, answer.payload.dst) == (ip.dst, ip.src)
        assert (answer.ttl if ip is IPV4 else answer.hlim, answer.dport) == (62, QCN_PORT)
        message = bytes(answer[UDP].payload)
        quoted = type(ip)(message[26:])
        assert message[2:10] == octets(LEAF2) + b"\0\1"
        assert (quoted.src, quoted.dst, quoted.sport, quoted.dport) == (ip.src, ip.dst, 5000, 5001)
    assert [one[0] for raw in others for one in pending_frames(raw)] == [6] * 20


def test_links_and_a_spine_come_and_go_without_a_lost_packet(network, fabric):
    """leaf1 is slow to take each change, and traffic runs meanwhile."""
    network.build(fabric)
    with contextlib.closing(Proxy(fabric["switches"][0]["address"])) as proxy:
        fabric["switches"][0]["address"] = proxy.address
        cut, without_spine = copy.deepcopy(fabric), copy.deepcopy(fabric)
        del cut["switches"][1]["ports"][1]["peer"]
        del without_spine["switches"][2]
        for leaf in without_spine["switches"][:2]:
            del leaf["ports"][1]["peer"]
        controller, frames = (
            network.start_controller(without_spine),
            [from_h1(one) for one in flows(20)],
        )
        held, released = threading.Event(), threading.Event()

        def hold(request):
            if isinstance(request, pb.WriteRequest):
                held.set()
                released.wait(10)

        def spines():
            return set(itertools.chain(*carry(network, frames, "spine1-1", "spine2-1")))

        proxy.tamper = hold
        assert spines() == {"spine2-1"}
        for after, used in [(fabric, 2), (cut, 1), (fabric, 2), (without_spine, 1)]:
            held.clear()
            released.clear()
            network.describe(after)
            with ThreadPoolExecutor() as pool:
                reload = pool.submit(controller.cli, "fabric", "reload")
                while not reload.done():
                    if held.is_set():
                        spines()
                        spines()
                        released.set()
                    spines()
                reload.result()
            assert (held.is_set(), len(spines())) == (True, used)
        assert controller.metrics().sum("quench_switch_repairs_total") == 0


def test_a_dead_switch_keeps_no_other_from_its_new_routes(fleet, fabric):
    fleet.target_flags = []
    for switch in fabric["switches"]:
        switch |= fleet.run_switch(switch["name"])
    fleet.fabric.write_text(json.dumps(fabric))
    controller = fleet.controller()
    controller.await_switches(1, 1, 1, 1)
    fleet.switches[0].stop()
    del fabric["switches"][1]["ports"][1]["peer"]
    fleet.fabric.write_text(json.dumps(fabric))
    controller.cli("fabric", "reload", "--timeout", "100ms", status=1)
    controller.await_switches(0, 2, 2, 2)


@pytest.mark.parametrize("end", ["mended", "reverted"])
def test_routes_lead_to_no_switch_that_has_refused_its_own(fleet, fabric, end):
    """A second spine is linked, and refuses its routes for longer than a dead one is waited for."""
    # The switches have no cables, and without a CPU port their links are not found dead.
    fleet.target_flags = []
    for switch in fabric["switches"]:
        switch |= fleet.run_switch(switch["name"])
        switch["ports"] = [port | {"rate": "1 Gb/s"} for port in switch["ports"]]
    with contextlib.closing(Proxy(fabric["switches"][2]["address"])) as proxy:
        fabric["switches"][2]["address"] = proxy.address
        before = copy.deepcopy(fabric)
        for leaf in before["switches"][:2]:
            del leaf["ports"][1]["peer"]
        fleet.fabric.write_text(json.dumps(before))
        controller = fleet.controller()
        controller.await_switches(1, 1, 1, 1)

        def spoil(request):
            for update in getattr(request, "updates", []):
                if update.entity.table_entry.table_id == id_of(P4INFO.tables, "quench_ipv4"):
                    update.entity.table_entry.action.action.params[0].value = b"\xff\xff"

        def spreads():
            table = {"table_entry": {"table_id": id_of(P4INFO.tables, "quench_next_hops")}}
            with Client(address=fabric["switches"][0]["address"]) as reader:
                return bool(reader.read(table))

        proxy.tamper = spoil
        fleet.fabric.write_text(json.dumps(fabric))
        controller.cli("fabric", "reload", "--timeout", "100ms", status=1)
        warning = "the change of routes waits for spine1, which refused"
        wait_for(lambda: warning in controller.cli("status").stderr, "the refusal")
        # The switches that wait still take a policy.
        controller.apply(ecn_policy(5), "--timeout", "4s" if end == "mended" else "100ms", status=1)
        wait_for(lambda: thresholds(fabric["switches"][0]["address"]) == {5}, "the policy")
        assert not spreads()
        if end == "mended":
            proxy.tamper = lambda request: None
        else:
            fleet.fabric.write_text(json.dumps(before))
            controller.cli("fabric", "reload")
        controller.await_switches(*[3 if end == "mended" else 4] * 4)
        assert (spreads(), controller.json("status")["warnings"]) == (end == "mended", [])


@pytest.mark.parametrize("kind", ["console", "sh"], ids=["gateway", "static"])
def test_hosts_that_follow_the_manual_reach_each_other(network, fabric, kind):
    if kind == "console":
        for number, leaf in enumerate(fabric["switches"][:2], 1):
            leaf["gateway"] = [f"10.0.{number}.254", "fe80::1"]
    network.build(fabric)
    network.start_controller(fabric)
    enter = {}
    for number, gateway in [(1, LEAF1), (2, LEAF2)]:
        holder = network.run(
            f"h{number}", "unshare", "--net", "sh", "-c", "echo ready; exec sleep inf"
        )
        holder.process.await_output("ready")
        enter[number] = ["nsenter", "--net", "--target", holder.process.child.pid]
        run("ip", "link", "set", f"h{number}", "netns", holder.process.child.pid, "name", "eth0")
        routes = block(kind).replace("$ ", "").replace("10.0.1.254", f"10.0.{number}.254")
        set_up = f"""ip link set eth0 address {mac(number)} up
            ip address add 10.0.{number}.1/24 dev eth0
            ip address add fd00:{number}::1/64 dev eth0 nodad
            {routes.replace(LEAF1, gateway)}"""
        run(*enter[number], "sh", "-ec", set_up)
    for address in ("10.0.2.1", "fd00:2::1"):
        ping = [*enter[1], "ping", "-c1", "-W1", "-s3000", address]
        wait_for(lambda ping=ping: "ttl=61" in run(*ping, status=None).stdout, address)
