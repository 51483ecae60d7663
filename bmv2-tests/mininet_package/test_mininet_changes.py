"""Hosts, switches and links can be added to a running network, and removed from it."""

import json
import re
from functools import partial

import pytest
from mininet.link import Intf
from mininet.node import Node
from mininet.topo import Topo

from harness import Metrics, fetch, run, wait_for
from harness.lab import DCTCP, policy
from harness.mininet import Star, fabric, iperf, ping, reaches, running, started, status
from quench_mininet import QuenchError


def devices(net):
    return {it["name"]: it["revision"] == it["wanted_revision"] for it in status(net)["devices"]}


def test_a_host_joins_a_running_network(target, tmp_path):
    (rules := tmp_path / "policy.yaml").write_text(policy(DCTCP))
    with started(Star(), target, policy=rules) as net:
        assert [it["last_error"] for it in status(net)["devices"]] == [""] * 4
        h4 = net.addHost("h4")
        net.addLink(h4, "s1", bw=10, delay="5ms")
        assert devices(net) == dict.fromkeys(["s1", "h1", "h2", "h3", "h4"], True)
        assert 10 <= ping(net["h1"], "10.0.0.4")[1] < 20
        assert "dctcp" in h4.cmd("$QUENCH agent status")

        # Plain Mininet needs these calls too, so scripts make them.
        net["s1"].attach("s1-eth4")
        h4.configDefault()
        assert reaches(h4, net["h2"])


@pytest.mark.full
@pytest.mark.parametrize("forwarding", ["bridged", "routed"])
def test_a_network_grows_and_shrinks_while_other_traffic_loses_nothing(target, forwarding):
    with started(Star(), target, forwarding=forwarding) as net:
        h1, h2, h3, s1 = net.get("h1", "h2", "h3", "s1")
        with running(h1, "ping", "-i", "0.01", "-w", "200", "-q", h2.IP()) as pings:
            s2, h4 = net.addSwitch("s2"), net.addHost("h4")
            net.addLink(s1, s2)
            net.addLink(h4, s2)
            s2.start([])
            assert reaches(h1, h4)

            # h3 moves to s2, and back to the port that it had.
            for old, new, port in ((s1, s2, 3), (s2, s1, 3)):
                net.delLinkBetween(h3, old)
                assert "h3" not in devices(net)
                net.addLink(h3, new, port2=port)
                assert (reaches(h3, h1), reaches(h4, h3)) == (True, True)

            s1.detach("s1-eth3")
            assert not reaches(h3, h1)
            s1.attach("s1-eth3")
            wait_for(lambda: reaches(h3, h1), "the port")

            h3.setIP("10.0.0.33")
            h3.setMAC("02:00:00:00:00:33")
            assert {"name": "h3", "mac": h3.MAC(), "ip": ["10.0.0.33"]} in fabric(net)["hosts"]
            assert reaches(h4, h3)

            net.delHost(h4)
            net.delSwitch(s2)
            assert devices(net) == dict.fromkeys(["s1", "h1", "h2", "h3"], True)
            assert len(net.links) == 3
            pings.send_signal(2)
            counts = re.search(r"(\d+) packets transmitted, (\d+) received", pings.stdout.read())
        # The last ping may be on its way.
        assert int(counts[1]) - 1 <= int(counts[2]) > 50


@pytest.mark.full
def test_a_switch_stops_and_starts_and_the_network_changes_meanwhile(target):
    with started(Star(), target) as net:
        net["s1"].stop(deleteIntfs=False)
        assert not reaches(net["h1"], net["h2"])
        net.addLink(net.addHost("h4"), "s1")
        net["s1"].start([])
        assert (reaches(net["h3"], net["h4"]), net.waitConnected(timeout=1)) == (True, True)


@pytest.mark.full
def test_an_interface_from_outside_becomes_a_port(target):
    with started(Star(), target) as net:
        run("ip", "link", "add", "name", "inner", "type", "veth", "peer", "name", "outer")
        run("ethtool", "-K", "outer", "tx", "off")
        run("ip", "address", "add", "10.0.0.100/8", "dev", "outer")
        run("ip", "link", "set", "outer", "up")
        net["s1"].attach(Intf("inner", node=net["s1"]))
        assert ping(net["h1"], "10.0.0.100")[0] == 64
        run("ip", "link", "del", "outer")


@pytest.mark.full
def test_a_change_that_is_refused_leaves_the_network_as_it_was(target, tmp_path):
    (rules := tmp_path / "policy.yaml").write_text(policy(DCTCP))
    with started(Star(), target, policy=rules) as net:
        before, h4 = fabric(net), net.addHost("h4")
        for change, complaint in (
            (lambda: net["s1"].intf("s1-eth1").config(max_queue_size=5, delay="50ms"), "buffer"),
            (lambda: net.addLink(h4, "s1", port2=600), "from 0 to 510"),
            (lambda: net.addLink(h4, "s1", max_queue_size=5), "buffer"),
            (lambda: net.addLink(h4, "s1", port2=2), "port 2 of s1"),
            (lambda: net.addLink(h4, "s1", loss=200), "`loss`"),
        ):
            with pytest.raises(QuenchError, match=rf"(?s)test_mininet_changes.py:\d+.*{complaint}"):
                change()
            assert (fabric(net), len(net.links), h4.intfList()) == (before, 3, [])
        assert ping(net["h1"], "10.0.0.2")[1] < 20
        net.addLink(h4, "s1")
        assert reaches(h4, net["h1"])


@pytest.mark.full
def test_a_node_that_the_policy_names_is_not_deleted(tmp_path):
    rule = "apply: [{profile: p}, {profile: p, hosts: [h3]}, {profile: p, switch: s2}]"
    (rules := tmp_path / "policy.yaml").write_text(f"{{version: 1, profiles: {{p: {{}}}}, {rule}}}")
    (topo := Star()).addLink("s1", topo.addSwitch("s2"))
    with started(topo, policy=rules) as net:
        before = fabric(net)
        for name in ("h3", "s2"):
            with pytest.raises(QuenchError, match=name):
                net.delNode(net[name])
        assert (fabric(net), len(net.links), reaches(net["h1"], net["h3"])) == (before, 4, True)


class Router(Node):
    def config(self, **params):
        super().config(**params)
        self.cmd("sysctl -q net.ipv4.ip_forward=1")


class TwoSubnets(Topo):
    def build(self):
        router = self.addNode("r", cls=Router, ip="172.16.1.1/24")
        for net in (1, 2):
            gateway, switch = f"172.16.{net}.1", self.addSwitch(f"s{net}")
            self.addLink(router, switch, params1={"ip": f"{gateway}/24"})
            options = {"ip": f"172.16.{net}.2/24", "defaultRoute": f"via {gateway}"}
            self.addLink(self.addHost(f"h{net}", **options), switch)


@pytest.mark.full
def test_a_node_with_two_links_routes_and_has_an_agent_on_each(target):
    with started(TwoSubnets(), target) as net:
        assert ping(net["h1"], "172.16.2.2")[0] == 63
        targets = json.loads(fetch(net.metrics_url.replace("/metrics", "/targets")))
        assert {it["labels"]["host"] for it in targets} == {"h1", "h2", "r", "r-eth1"}
    refusal = pytest.raises(QuenchError, match="does not route through a node such as r;")
    with refusal, started(TwoSubnets(), target, forwarding="routed"):
        pass


@pytest.mark.full
def test_a_routed_host_with_two_links_keeps_sending_when_one_is_down():
    with started(Star(), forwarding="routed") as net:
        net.addLink("h1", "s1", params1={"ip": "10.0.0.11/8"})
        net.linksBetween(net["h1"], net["s1"])[0].intf1.ifconfig("down")
        wait_for(lambda: reaches(net["h1"], net["h2"]), "the second link")


@pytest.mark.full
@pytest.mark.parametrize("forwarding", ["bridged", "routed"])
def test_each_link_of_a_host_carries_its_own_address_and_obeys_qcn(target, forwarding, tmp_path):
    """h1 has a link to each of two switches, and the policy names only h1."""
    (rules := tmp_path / "policy.yaml").write_text(
        "{version: 1, profiles: {p: {qcn: {qeq: 22 pkt}}}, apply: [{profile: p, hosts: [h1]}]}"
    )
    with started(Star(bw=5), target, policy=rules, forwarding=forwarding) as net:
        h1, h3 = net.get("h1", "h3")
        net.addLink("s1", net.addSwitch("s2"), bw=50)
        net.addLink(h1, "s2", bw=20, params1={"ip": "10.0.0.11/8"})
        assert {"name": "h1-eth1", "link_of": "h1"}.items() <= fabric(net)["hosts"][1].items()
        for address, used, idle in [("10.0.0.11", "s2:2", "s1:1"), ("10.0.0.1", "s1:1", "s2:2")]:
            flags = ["--udp", "--bitrate", "10M", "--time", 60, "--bind", address]
            with iperf(h1, h3, *flags, port=5200 + len(address)):
                wait_for(lambda: is_limited(net), "a full link without drops")
                page = Metrics.of(net.metrics_url)
                wait_for(partial(receives_more, net, page, used, idle), f"traffic on {used}")


def is_limited(net):
    port = net.measure("1 s")["s1:3"]
    return port["utilization"] > 0.7 and port["drops"] + port["protection_drops"] == 0


def receives_more(net, earlier, used, idle):
    def frames(port):
        switch, number = port.split(":")
        pages = (Metrics.of(net.metrics_url), earlier)
        now, then = (
            it.sum("quench_received_packets_total", switch=switch, port=number) for it in pages
        )
        return now - then

    return frames(used) > 200 + 10 * frames(idle)


@pytest.mark.full
def test_a_bridged_host_keeps_a_route_on_each_link_to_one_subnet():
    with started(Star()) as net:
        net.addLink("h1", "s1", params1={"ip": "10.0.0.11/8"})
        routes = net["h1"].cmd("ip route")
        assert re.findall(r"dev (\S+) .*congctl cubic", routes) == ["h1-eth0", "h1-eth1"]


@pytest.mark.full
def test_a_renamed_port_forwards_and_a_deleted_interface_can_be_taken_out(target):
    with started(Star(), target) as net:
        h1, h2, h3, s1 = net.get("h1", "h2", "h3", "s1")
        s1.intf("s1-eth1").rename("up0")
        wait_for(lambda: reaches(h1, h2), "the renamed port")
        h3.cmd("ip link delete h3-eth0")
        net.delLinkBetween(s1, h3)
        assert [host["name"] for host in fabric(net)["hosts"]] == ["h1", "h2"]
        h2.cmd("ip link delete h2-eth0")


@pytest.mark.full
def test_a_late_link_gives_its_host_an_address_and_sets_it_up_once():
    class Counted(Node):
        setups = 0

        def config(self, **params):
            self.setups += 1
            return super().config(**params)

    (topo := Star()).addHost("h4", ip="10.0.0.44/8")
    with started(topo) as net:
        net.addLink("h4", "s1")
        assert ping(net["h1"], "10.0.0.44")[0] == 64
        net.addLink(h5 := net.addHost("h5", cls=Counted), "s1")
        h5.configDefault()
        assert h5.setups == 1


@pytest.mark.full
def test_a_link_that_the_policy_refuses_leaves_the_switch_as_it_was(target, tmp_path):
    """150 KB hold only 16 packets of 9000 B, which is below the threshold."""
    (rules := tmp_path / "policy.yaml").write_text(policy("ecn: {k: 20 pkt}"))
    with started(Star(), target, policy=rules, buffer="150 KB") as net:
        daemon, h4 = net["s1"].daemon, net.addHost("h4")
        with pytest.raises(QuenchError, match="20 pkt"):
            net.addLink(h4, "s1", mtu=9000)
        assert net["s1"].daemon is daemon
        assert "mtu 1500" in net["s1"].cmd("ip link show s1-eth1")
