"""Nothing that a Mininet user writes is ignored in silence, and an error names the user's line."""

from functools import partial

import pytest
from mininet.link import Link, TCLink
from mininet.node import RemoteController
from mininet.topo import SingleSwitchTopo
from mininet.util import custom

from harness.lab import DCTCP, policy
from harness.mininet import LeafSpine, at_prompt, fabric, started, topo_file
from quench_mininet import QuenchError, QuenchNet

START = ("s1, h1 = self.addSwitch('s1'), self.addHost('h1')", "self.addLink(s1, h1, port1=1)")
LINK = "self.addLink(s1, self.addHost('h2'), {})"


@pytest.mark.quiet
@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        (LINK.format("port1=1"), "port 1 of s1 is already used"),
        (LINK.format("port1=600"), "port 600 of s1: `id` cannot be `600`"),
        *(
            pytest.param(*case, marks=pytest.mark.full)
            for case in (
                (LINK.format("dealy='1ms'"), "a link has no option `dealy`"),
                (LINK.format("enable_ecn=True"), "the link option `enable_ecn` is not supported"),
                (LINK.format("params2={'txo': True}"), "the link option `txo` is not supported"),
                (LINK.format("delay='soon'"), "`delay` cannot be 'soon'"),
                (LINK.format("bw=-1"), "`bw` cannot be -1"),
                (LINK.format("bw=1, rate='1 Mb/s'"), "`rate` and `bw` are one setting"),
                (LINK.format("rate='1 MB/s'"), "`1 MB/s` counts bytes"),
                (LINK.format("buffer='deep'"), "port 2 of s1: `deep`"),
                (LINK.format("mtu=10000"), "`mtu` cannot be 10000"),
                (LINK.format("cls=OVSLink"), "the link class OVSLink is not supported"),
                ("self.addLink(s1, self.addHost('a-very-long-name'))", "the interface name"),
                (
                    "self.addLink(s1, self.addHost('h2', cpu=0.5))",
                    "only a CPULimitedHost has `cpu`",
                ),
                ("self.addLink(s1, self.addHost('h2', ip='10.0.0.1'))", "host h2: the address"),
                ("self.addLink(s1, h2)", "NameError: name 'h2' is not defined"),
            )
        ),
    ],
)
def test_a_fault_in_a_topology_is_named_with_its_line(tmp_path, line, complaint):
    path = topo_file(tmp_path, *START, line)
    shown = at_prompt(tmp_path, path, "--switch", "embedded", status=2)
    assert f"error: {path}:8: {complaint}" in shown
    assert "fabric.json" not in shown


@pytest.mark.quiet
def test_an_unsupported_call_is_named_with_its_line():
    line = r"test_mininet_options.py:\d+: "
    with pytest.raises(QuenchError, match=f"{line}`controller` is not supported"):
        QuenchNet(controller=RemoteController)
    net = QuenchNet(SingleSwitchTopo(), target="embedded")
    try:
        for call, complaint in (
            (net.addController, "`addController` is not supported"),
            (lambda: net["s1"].dpctl("dump-flows"), "`dpctl` is not supported"),
            (lambda: net["s1"].attach("eth7"), "s1 has no interface eth7"),
            (lambda: net.addHost("h1"), "the network already has a node h1"),
            (lambda: net.addLink("h1", "s9"), "the network has no node s9"),
            (lambda: net.configLinkStatus("h1", "h2", "down"), "no link joins h1 and h2"),
        ):
            with pytest.raises(QuenchError, match=line + complaint):
                call()
        Link(net["h1"], net["s1"])
        with pytest.raises(QuenchError, match=r"was made as a Link; make it with `net\.addLink`"):
            net.start()
    finally:
        net.stop()


@pytest.mark.full
@pytest.mark.parametrize("link", [partial(TCLink, bw=7), custom(TCLink, bw=7)])
def test_a_link_class_with_preset_options_keeps_them(link):
    with started(SingleSwitchTopo(), link=link) as net:
        assert [port["rate"] for port in fabric(net)["switches"][0]["ports"]] == ["7000000 b/s"] * 2


@pytest.mark.full
def test_the_start_says_what_it_replaces_and_every_line_of_a_file_is_run(tmp_path, target):
    path = topo_file(
        tmp_path,
        "s1 = self.addSwitch('s1', cls=OVSKernelSwitch, protocols='OpenFlow13')",
        "self.addLink(s1, self.addHost('h1', colour='red'), use_htb=True)",
        "self.addLink(s1, self.addHost('h2'))",
    )
    (rules := tmp_path / "policy.yaml").write_text(policy(DCTCP))
    typed = "h1 ping -c 2 -i 0.2 h2\ndpctl dump-flows\nh2 echo the last $((1 + 2))\n"
    shown = at_prompt(tmp_path, path, "--switch", target, "--policy", rules, typed=typed)
    for expected in (
        f"{path}:6: Quench's switch takes the place of OVSSwitch",
        f"{path}:6: a switch's `protocols` has no effect",
        f"{path}:7: a host's `colour` has no effect",
        f"{path}:7: `use_htb` has no effect",
        "2 received",
        "error: `dpctl` is not supported",
        "the last 3",
    ):
        assert expected in shown
    with open("/proc/sys/net/ipv4/tcp_available_congestion_control") as algorithms:
        lacks_dctcp = "dctcp" not in algorithms.read().split()
    assert ("leave out iperf3's `-C dctcp`" in shown) == lacks_dctcp


@pytest.mark.full
@pytest.mark.parametrize(("forwarding", "is_told"), [("bridged", True), ("routed", False)])
def test_the_start_says_how_to_use_both_spines(monkeypatch, forwarding, is_told):
    monkeypatch.setattr("mininet.log.warn", (warnings := []).append)
    with started(LeafSpine(), forwarding=forwarding):
        advice = [it for it in warnings if "s3 has 2 equal paths to s4" in it]
        assert ["--forwarding routed" in it for it in advice] == [True] * is_told
