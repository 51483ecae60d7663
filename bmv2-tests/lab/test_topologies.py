"""Labs of several switches. `-s` prints the manual's figures."""

import csv
import json
import re

import pytest

from harness import quench
from harness.lab import DCTCP, Lab, measure, scenario
from harness.pace import choose_pace
from harness.topologies import BMV2_IN_FULL_RUNS, LEAF_SPINE, PARKING_LOT, on_odd_fabric

QEQ = 22


def jain(flows):
    rates = [flow["goodput_bps"] for flow in flows]
    return sum(rates) ** 2 / len(rates) / sum(rate**2 for rate in rates)


def by_port(result):
    return {port["port"]: port for port in result["ports"]}


@pytest.mark.parametrize("forwarding", ["bridged", "routed"])
def test_any_fabric_file_runs(target, tmp_path, forwarding):
    traffic = """
  - {kind: tcp, from: senders, to: receiver, sender: dctcp, dscp: 26}
  - {kind: udp, from: "-v6 höst", to: controller, rate: 1 Mb/s}
  - {kind: udp, from: sink, to: "-v6 höst", rate: 2 Mb/s}"""
    rule = "{profile: p, switch: left/1, ports: [7], dscp: [26]}"
    rules = f"{{profiles: {{p: {{ecn: {{k: 10 pkt}}}}}}, apply: [{rule}]}}"
    path = on_odd_fabric(tmp_path, forwarding, policy=rules, traffic=traffic, seconds=(2, 1))
    result = measure(path, target, "--out", out := tmp_path / "out")

    ports, flows = by_port(result), result["flows"]
    trunk, last = "left/1:7", "a-switch-with-a-long-name:3"
    assert (result["port"], ports[trunk]["peer"]) == (trunk, "a-switch-with-a-long-name:1")
    assert [flow["path"] for flow in flows] == [
        [trunk, last],
        [trunk, last],
        ["left/1:0"],
        ["a-switch-with-a-long-name:1", "left/1:2"],
    ]
    assert [flow["sender"] for flow in flows[:2]] == ["dctcp", "dctcp"]
    assert all(flow["goodput_bps"] > 500e3 for flow in flows)
    assert result["jain"] == pytest.approx(jain(flows[:2]))
    assert ports[trunk]["marks"] == result["marks"] > 0
    assert 0.7 < ports[trunk]["throughput_bps"] / 10e6 < 1.05
    assert ports[last]["utilization"] == pytest.approx(ports[trunk]["utilization"] / 4, rel=0.2)
    assert ports["top:2"]["throughput_bps"] < 10e3
    assert "`pipeline: external` is ignored on a-switch-with-a-long-name" in result["warnings"][0]

    rows = list(csv.DictReader((out / "ports.csv").read_text().splitlines()))
    in_csv = {"-v6 höst": "'-v6 höst"}
    assert {(row["port"], row["peer"] or None) for row in rows} == {
        (port["port"], in_csv.get(port["peer"], port["peer"])) for port in result["ports"]
    }
    again, first = (
        json.loads(quench("lab", "describe", file).stdout) | {"warnings": []}
        for file in (out / "scenario.yaml", path)
    )
    assert again == first


@BMV2_IN_FULL_RUNS
def test_fairness_is_of_the_flows_that_ecmp_sent_through_the_worst_port(target, tmp_path):
    # 12 Mb/s meet two uplinks of 4. The odds that the hash leaves one empty are 1 in 2^23.
    traffic = """
  - {kind: udp, from: h1, to: h3, count: 12, rate: 300 kb/s}
  - {kind: udp, from: h2, to: h4, count: 12, rate: 700 kb/s}"""
    path = scenario(tmp_path, topology=LEAF_SPINE, traffic=traffic, seconds=(2, 1))
    result = measure(path, target)
    ports, flows = by_port(result), result["flows"]
    for uplink, spine in (("leaf1:3", "spine1:2"), ("leaf1:4", "spine2:2")):
        crossing = [flow for flow in flows if flow["path"][:2] == [uplink, spine]]
        # A frame of 1,514 B carries 1,472 B of UDP payload.
        carried = sum(flow["goodput_bps"] for flow in crossing) * 1514 / 1472
        assert carried == pytest.approx(ports[spine]["throughput_bps"], rel=0.1)
        assert crossing
    assert result["port"] in ("leaf1:3", "leaf1:4")
    worst = [flow for flow in flows if result["port"] in flow["path"]]
    assert result["jain"] == pytest.approx(jain(worst))


def test_a_leaf_spine_comes_up_with_its_delay_and_shows_its_links(tmp_path):
    topology = LEAF_SPINE.replace("rtt: 2 ms", "rtts: [40 ms, 0 ms]")
    traffic = "[{kind: udp, from: h3, to: h4, rate: 10 Mb/s}]"
    with Lab(
        scenario(tmp_path, topology=topology, traffic=traffic), "embedded", "--traffic"
    ) as lab:
        answer = lab.exec("h1", "ping", "-c", "3", "-i", "0.05", "-w", "20", "10.0.0.3")
        assert "ttl=61" in answer, "three routers"
        assert 40 <= float(re.search(r"= ([\d.]+)/", answer)[1]) < 60
        assert "spine2-eth2" in lab.exec("spine2", "ls", "/sys/class/net")
        shown = quench("lab", "links", *lab.name, "--duration", "500 ms").stdout
        assert re.match(r"leaf2:2 +h4 +\S+ +0\.[3-6]", shown.splitlines()[1]), shown


def test_every_link_has_the_link_delay_and_the_result_has_the_round_trips(tmp_path):
    traffic = "[{kind: udp, from: h1, to: [h2, h3, h6], size: 100 B, stagger: 200 ms}]"
    path = scenario(tmp_path, DCTCP, topology=PARKING_LOT, traffic=traffic, seconds=(1, 0))
    result = measure(path, "embedded")
    # The three paths have 2, 3 and 4 links of 40 ms.
    assert [flow["rtt_s"] for flow in result["flows"]] == [0.16, 0.24, 0.32]
    assert result["rtt_s"] == {"min": 0.16, "max": 0.32}
    for flow in result["flows"]:
        assert 0 < flow["completion_s"] - flow["rtt_s"] / 2 < 0.04 + result["paused_s"]
    assert result["warnings"][0].startswith("the policy acts on none of the traffic")


@pytest.mark.full
def test_a_run_begins_only_once_all_of_its_many_flows_are_ready(tmp_path):
    traffic = "[{kind: tcp, from: senders, to: receiver, count: 60, size: 1 KB, stagger: 2 ms}]"
    result = measure(scenario(tmp_path, senders=16, traffic=traffic, seconds=(3, 0)), "embedded")
    times = sorted(flow["completion_s"] for flow in result["flows"])
    # A flow needs one and a half round trips of 2 ms.
    assert len(times) == 960
    assert 0.003 < times[480] < 0.03


def test_a_topology_that_is_too_large_for_a_lab_is_refused(tmp_path):
    topology = LEAF_SPINE.replace("leaves: 2", "leaves: 3").replace("leaf: 2", "leaf: 170")
    refusal = quench("lab", "run", scenario(tmp_path, topology=topology), status=2).stderr
    assert "515 switches and hosts, and a lab builds at most 512" in refusal


@pytest.mark.full
@pytest.mark.parametrize("kind", ["udp", "tcp"])
def test_a_flow_into_a_free_port_keeps_its_rate(target, tmp_path, kind):
    # The free port carries 100 Mb/s, and the slow one 10.
    example = choose_pace(target, 100 + 10).example(tmp_path, "free-flow")
    folder, lines = example.parent, example.read_text().replace("udp", kind).splitlines(True)
    (folder / "shared.yaml").write_text("".join(lines))
    (folder / "alone.yaml").write_text("".join(line for line in lines if "to: slow" not in line))
    alone, shared = (measure(folder / f"{name}.yaml", target) for name in ("alone", "shared"))
    before, after = (result["flows"][0]["goodput_bps"] for result in (alone, shared))
    slow = by_port(shared)["s1:4"]
    print(f" alone {before / 1e6:.1f} Mb/s, shared {after / 1e6:.1f}: {after / before:.3f} ")
    assert slow["utilization"] > 0.9
    assert slow["notifications"] > 0
    assert after >= 0.9 * before


@pytest.mark.full
def test_qcn_holds_an_incast_across_a_routed_fabric(target, tmp_path):
    # The receiver's 50 Mb/s cross a leaf, a spine and another leaf.
    result = measure(choose_pace(target, 3 * 50).example(tmp_path, "leaf-spine"), target)
    queue = result["queue_packets"]
    print(
        f" {result['port']}: utilization {result['utilization']:.3f}, mean {queue['mean']:.1f},"
        f" p99 {queue['p99']}, drops {result['drops']}, jain {result['jain']:.3f},"
        f" paused {result['paused_s']:.2f} s "
    )
    assert result["utilization"] >= 0.9
    assert queue["mean"] <= 2 * QEQ
    assert queue["p99"] <= 4 * QEQ
    assert result["jain"] >= 0.8
    assert result["drops"] == 0
    assert not result["cpu_limited"]
