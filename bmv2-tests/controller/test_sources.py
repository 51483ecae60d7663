"""From a congested port to the flows and hosts that load it."""

import json

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from harness import quench, wait_for
from harness.bench import pending_frames
from harness.frames import ECT0, frame, ipv4, to_router

SHARE = "quench_port_source_share"


def top():
    return json.loads(quench("top", "--json", "--interval", "200ms").stdout)


def congest(bench, of_h1, of_h2):
    """Keeps port 3 congested with three frames of h1 to one of h2, until it has 60 samples."""

    def sampled():
        for _ in range(25):
            bench.send(1, *[of_h1] * 3)
            bench.send(2, of_h2)
        pending_frames(bench.sockets[3])
        (port,) = (port for port in top()["ports"] if port["port"] == "s1:3")
        return port.get("sources", {}).get("samples", 0) >= 60 and port["sources"]

    return wait_for(sampled, "the samples")


@pytest.mark.parametrize("routed", [False, True], ids=["bridged", "routed"])
def test_the_heaviest_flows_and_their_hosts_are_named(bench, routed):
    bench.start("ecn: {k: 60 pkt}", rate="1 Mb/s", buffer=2000, routed=routed)
    assert bench.metrics().values(SHARE) == []
    assert bench.metrics().values("quench_port_info", switch="s1", port=3, peer="h3") == [1]

    four = ipv4(ecn=ECT0, dscp=26)
    six = IPv6(src="fd00::2", dst="fd00::3", tc=ECT0) / UDP(sport=7, dport=9)
    build = to_router if routed else frame
    sources = congest(bench, build(four), build(six, source=2))

    flows = [(flow["host"], flow["flow"], flow["dscp"]) for flow in sources["flows"]]
    assert flows == [
        ("h1", "udp 10.0.0.1:5000 > 10.0.0.3:5001", 26),
        ("h2", "udp [fd00::2]:7 > [fd00::3]:9", 0),
    ]
    assert sources["flows"][0]["share"] == pytest.approx(0.75, abs=0.12)
    page = bench.metrics()
    assert page.values(SHARE, port=3, host="h1") == [pytest.approx(0.75, abs=0.15)]
    assert page.sum(SHARE) == pytest.approx(1)
    assert "udp 10.0.0.1:5000 > 10.0.0.3:5001" in quench("top").stdout


def test_a_switch_that_restarts_sends_samples_again_even_under_tail_drop(bench):
    bench.start("", rate="1 Mb/s", buffer=2000)
    bench.switch.stop()
    wait_for(lambda: not bench.status()["connected"], "the switch to be missed")
    bench.start_switch()
    bench.await_switch()
    other = frame(source=2)[:12] + b"\x88\xb5".ljust(1502, b"\0")
    flows = congest(bench, frame(ipv4()), other)["flows"]
    assert (flows[1]["host"], flows[1]["flow"]) == ("h2", "EtherType 0x88b5")


def test_a_strict_class_with_no_backlog_is_listed_beside_the_class_that_it_delays(bench):
    rules = "apply: [{profile: strict, dscp: [46]}]"
    strict = f"version: 1\nprofiles: {{strict: {{queue: {{id: 5, strict: true}}}}}}\n{rules}"
    bench.start(strict, rate="1 Mb/s", buffer=2000)

    def queues():
        # The bulk frames keep the port marked as congested while each strict one arrives.
        for _ in range(2):
            bench.send(1, *[frame(ipv4())] * 13)
            bench.send(2, frame(ipv4(dscp=46, src="10.0.0.2"), source=2))
        (port,) = (port for port in top()["ports"] if port["port"] == "s1:3")
        return {flow["queue"] for flow in port.get("sources", {}).get("flows", [])}

    wait_for(lambda: queues() == {0, 5}, "a sample of each queue")
