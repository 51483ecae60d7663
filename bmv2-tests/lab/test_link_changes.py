"""Scenarios whose links fail, in the lab."""

import pytest

from harness.lab import measure, scenario

TOPOLOGY = (
    "{kind: leaf-spine, leaves: 2, spines: 2, hosts_per_leaf: 1, rate: 20 Mb/s, buffer: 50 pkt}"
)


@pytest.mark.full
def test_flows_move_off_a_failed_link_and_back(target, tmp_path):
    def run(changes, seconds):
        traffic = "[{kind: udp, from: h1, to: h2, count: 16, rate: 200 kb/s}]"
        keys = {"topology": TOPOLOGY, "traffic": traffic, "changes": f"[{changes}]"}
        flows = measure(scenario(tmp_path, seconds=seconds, **keys), target)["flows"]
        assert min(flow["goodput_bps"] for flow in flows) > 150_000
        return {flow["path"][0] for flow in flows}

    down = "{at: 1 s, link_down: 'leaf1:2'}"
    assert run(down, (4, 2)) == {"leaf1:3"}
    assert run(down + ", {at: 2 s, link_up: 'leaf1:2'}", (5, 2)) == {"leaf1:2", "leaf1:3"}
