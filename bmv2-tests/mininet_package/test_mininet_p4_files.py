"""The `topology.json` of the P4 tutorials and the `p4app.json` of p4-utils run as they are."""

import json
import re

import pytest

from harness.mininet import at_prompt, fabric, ping, started
from quench_mininet import P4Topo, QuenchError


def written(folder, document):
    (path := folder / "topology.json").write_text(json.dumps(document))
    return path


def p4app(**topology):
    links = [["h1", "s1"], ["s1", "s2", {"bw": 5}], ["s2", "h5", {"weight": 3}], ["web", "s2"]]
    hosts, switches = {"h1": {}, "h5": {}, "web": {}}, {"s2": {"cli_input": "s2.txt"}, "s1": {}}
    topology = {"links": links, "hosts": hosts, "switches": switches} | topology
    return {"p4_src": "router.p4", "pcap_dump": False, "topology": topology}


@pytest.mark.full
def test_a_tutorial_whose_hosts_have_gateways_is_routed(tmp_path, target):
    def host(number):
        gateway = f"10.7.{number}.254"
        commands = [f"ip route add default via {gateway} dev eth0", f"touch {tmp_path}/{number}"]
        return {
            "ip": f"10.7.{number}.1/24",
            "mac": f"02:00:00:07:00:0{number}",
            "commands": commands,
        }

    switches = {"s1": {"runtime_json": "s1.json"}, "s2": {}}
    links = [["h1", "s1-p4"], ["s2-p7", "h2", "0", 10], ["s1-p2", "s2-p3", 5, 0.5]]
    hosts = {"h1": host(1), "h2": host(2)}
    path = written(tmp_path, {"hosts": hosts, "switches": switches, "links": links})
    typed = "h1 ping -c 3 -i 0.2 h2\nsh $QUENCH status\n"
    shown = at_prompt(tmp_path, path, "--switch", target, typed=typed)
    assert "from 10.7.2.1: icmp_seq=1 ttl=62" in shown
    assert 10 <= float(re.search(r"mdev = ([\d.]+)/", shown)[1]) < 30
    assert re.search(r"s1 +2 +200 pkt at 500 kb/s", shown)
    assert re.search(r" 7 +200 pkt at 10 Mb/s", shown)
    assert "does not use `runtime_json`" in shown
    assert (tmp_path / "2").exists()


@pytest.mark.quiet
@pytest.mark.parametrize(
    ("strategy", "addresses", "forwarding"),
    [
        ("l2", ["10.0.0.1/16", "10.0.0.5/16", "10.0.0.2/16"], "bridged"),
        ("mixed", ["10.0.1.1/24", "10.0.2.5/24", "10.0.2.1/24"], "routed"),
        ("l3", ["10.1.1.2/24", "10.2.5.2/24", "10.2.1.2/24"], "routed"),
    ],
)
def test_a_strategy_gives_the_addresses_that_p4_utils_documents(
    tmp_path, strategy, addresses, forwarding
):
    topo = P4Topo(written(tmp_path, p4app(assignment_strategy=strategy)))
    assert [topo.nodeInfo(host)["ip"] for host in ("h1", "h5", "web")] == addresses
    assert topo.forwarding == forwarding
    assert topo.warnings[-1].endswith("does not use `cli_input`, `p4_src`, `weight`")


@pytest.mark.full
@pytest.mark.parametrize(("forwarding", "ttl"), [("routed", 62), ("bridged", 64)])
def test_a_p4app_runs_with_its_defaults(tmp_path, forwarding, ttl):
    document = p4app(assignment_strategy="l3", default={"bw": 8, "auto_arp_tables": False})
    with started(P4Topo(written(tmp_path, document)), forwarding=forwarding) as net:
        assert ping(net["h1"], "10.2.5.2")[0] == ttl
        assert net["h5"].MAC() == "00:00:0a:02:05:02"
        ports = [(it["id"], it["peer"], it["rate"]) for it in fabric(net)["switches"][1]["ports"]]
        slow, fast = "5000000 b/s", "8000000 b/s"
        assert ports == [(1, "s1:2", slow), (2, "h5", fast), (3, "web", fast)]


@pytest.mark.quiet
@pytest.mark.parametrize(
    ("document", "complaint"),
    [
        (p4app(routers={"r1": {}}), "`routers` is not supported"),
        (p4app(hosts={"h1": {"dhcp": True}}), "`dhcp` of the host h1 is not supported"),
        (p4app(assignment_strategy="l4"), "`assignment_strategy` must be one of"),
        (p4app(links=[["h1", "s1"], ["h5", "s9"]]), "link 2: `s9` is not among"),
        (p4app(links=[["h1", "s1", 5]]), "link 1: a link's third item must be an object"),
        (p4app(links=[["h1", "s1", {"port2": "1"}]]), "link 1: `port2` must be a whole number"),
        (p4app(links=[["h1"]]), "link 1: a link starts with two nodes"),
        (p4app(hosts=["h1"]), "`hosts` must be an object"),
        ({"hosts": {"h1": {"ip": "ten"}}, "links": []}, "the `ip` of h1 must be like"),
        ([], "the file must be an object"),
    ],
)
def test_a_fault_in_a_file_is_named(tmp_path, document, complaint):
    with pytest.raises(QuenchError, match=f"topology.json: {complaint}"):
        P4Topo(written(tmp_path, document))
