"""What a switch does for its hosts: it answers for their gateway, and keeps their VLANs apart."""

import json

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptDstLLAddr, IPv6
from scapy.layers.inet6 import ICMPv6NDOptSrcLLAddr as SourceOption
from scapy.layers.l2 import ARP, Dot1Q, Ether

from harness import quench
from harness.bench import receive
from harness.frames import SWITCH_MAC, mac
from harness.leaf_spine import leaf_spine, start
from harness.network import Network

BROADCAST = "ff:ff:ff:ff:ff:ff"


def test_a_router_answers_for_its_gateway_addresses_alone(bench):
    bench.start(routed=True, gateway=["10.0.0.254", "fe80::1"])
    ask, back = Ether(src=mac(1), dst=BROADCAST), Ether(src=SWITCH_MAC, dst=mac(1))
    request = ARP(hwsrc=mac(1), psrc="10.0.0.1", pdst="10.0.0.254")
    reply = ARP(op=2, hwsrc=SWITCH_MAC, psrc="10.0.0.254", hwdst=mac(1), pdst="10.0.0.1")
    solicit = IPv6(src="fd00::1", dst="ff02::1:ff00:1") / ICMPv6ND_NS(tgt="fe80::1")

    def advert(to, solicited):
        body = ICMPv6ND_NA(R=1, S=solicited, O=1, tgt="fe80::1")
        return IPv6(src="fe80::1", dst=to) / body / ICMPv6NDOptDstLLAddr(lladdr=SWITCH_MAC)

    unspecified = IPv6(src="::", dst="ff02::1:ff00:1") / ICMPv6ND_NS(tgt="fe80::1")
    for question, answer in [
        (ask / request, back / reply),
        (Ether(src=mac(1), dst=SWITCH_MAC) / request, back / reply),
        (ask / Dot1Q(vlan=7) / request, back / Dot1Q(vlan=7) / reply),
        (ask / solicit / SourceOption(lladdr=mac(1)), back / advert("fd00::1", 1)),
        (ask / Dot1Q(vlan=7) / solicit, back / Dot1Q(vlan=7) / advert("fd00::1", 1)),
        (ask / unspecified, back / advert("ff02::1", 0)),
    ]:
        bench.send(1, bytes(question))
        assert bench.receive(1) == bytes(answer)

    others = [
        ARP(hwsrc=mac(1), psrc="10.0.0.1", pdst="10.0.0.2"),
        ARP(op=2, hwsrc=mac(1), psrc="10.0.0.1", pdst="10.0.0.254"),
        IPv6(src="fd00::1", dst="ff02::1:ff00:2") / ICMPv6ND_NS(tgt="fd00::2"),
        IPv6(src="fd00::1", dst="ff02::1:ff00:1", hlim=254) / ICMPv6ND_NS(tgt="fe80::1"),
    ]
    bench.send(1, *(flooded := [bytes(ask / other) for other in others]))
    assert (bench.drain(2), bench.drain(1)) == (flooded, [])


def test_floods_stay_in_their_vlan_across_switches_and_off_links_outside_the_tree(target, tmp_path):
    """h1 and h2 are in VLAN 10, h4 is in VLAN 20, and h3 and h5 are in none."""
    fabric = leaf_spine("bridged")
    for leaf in fabric["switches"][:2]:
        leaf["ports"][0]["vlan"] = 10
    fabric["switches"][0]["ports"] += [{"id": 2, "peer": "h4", "vlan": 20}, {"id": 3, "peer": "h5"}]
    fabric["hosts"] += [{"name": f"h{n}", "mac": mac(n)} for n in (4, 5)]

    def frame(source, tag=None, to=BROADCAST):
        head = Ether(src=mac(source), dst=to)
        return bytes(
            (head / Dot1Q(vlan=tag) if tag else head) / ARP(hwsrc=mac(source), psrc="0.0.0.0")
        )

    with Network(tmp_path, target) as network:
        start(network, fabric)
        taps = {n: network.at(f"h{n}") for n in range(1, 6)}

        def arrivals(source, one, into=None):
            """Sends a frame, and then one to each other host that marks the end."""
            (into or taps[source]).send(one)
            found = {}
            for host in set(taps) - {source}:
                taps[source].send(last := frame(source, to=mac(host)))
                found[host] = list(iter(lambda host=host: receive(taps[host]), last))
            return {host: frames for host, frames in found.items() if frames}

        assert arrivals(1, frame(1)) == arrivals(1, frame(1, 10)) == {2: [frame(1)]}
        assert arrivals(5, frame(5)) == {3: [frame(5)]}
        assert arrivals(5, frame(5, 30)) == {3: [frame(5, 30)]}
        for source, tag in [(4, None), (4, 10), (1, 20), (5, 10), (3, 10)]:
            assert arrivals(source, frame(source, tag)) == {}
        assert arrivals(5, frame(5), into=network.at("spine2-3")) == {}


@pytest.mark.parametrize(
    ("forwarding", "switch", "port", "problem"),
    [
        ("bridged", {"gateway": "10.0.1.254"}, {}, "a switch of a bridged fabric is no gateway"),
        ("routed", {"gateway": "10.0.2.1"}, {}, "10.0.2.1 is an address of h2"),
        ("routed", {"gateway": "224.0.0.1"}, {}, "224.0.0.1 cannot be a gateway"),
        ("routed", {"gateway": "fe80::1", "target": "tofino"}, {}, "leaf1 is a tofino"),
        ("routed", {"pipeline": "external"}, {"vlan": 5}, "leaf1 runs a program of your own"),
        ("bridged", {}, {"vlan": 5, "peer": "spine1:4"}, "between switches carries every VLAN"),
    ],
)
def test_a_key_that_would_be_ignored_is_refused(tmp_path, forwarding, switch, port, problem):
    fabric = leaf_spine(forwarding)
    for number, each in enumerate(fabric["switches"], 1):
        each |= {"address": f"127.0.0.1:{number}", "target": "embedded"}
    fabric["switches"][3]["ports"].append({"id": 4})
    fabric["switches"][0] |= switch
    fabric["switches"][0]["ports"][0] |= port
    (path := tmp_path / "fabric.json").write_text(json.dumps(fabric))
    (policy := tmp_path / "policy.yaml").write_text("version: 1")
    assert problem in quench("policy", "check", policy, "--fabric", path, status=2).stderr
