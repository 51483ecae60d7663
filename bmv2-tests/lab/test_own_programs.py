"""A scenario with a P4 program of the user's own, in the lab and beside the simulator."""

import csv
import json

import pytest

from harness import ROOT, quench

pytestmark = pytest.mark.full

MARKER = ROOT / "examples/own-marker/scenario.yaml"
SLOWER = [
    "--set=topology.rate=50Mb/s",
    "--set=topology.rtt=2ms",
    "--set=programs.entries=s1-lab.json",
    "--set=duration=8s",
    "--set=warmup=4s",
]


def test_a_marker_holds_the_same_queue_as_in_the_simulator(target, tmp_path):
    simulated = json.loads(quench("sim", MARKER, *SLOWER, "--json").stdout)
    command = ["lab", "run", MARKER, *SLOWER, "--switch", target, "--json", "--out", tmp_path]
    live = json.loads(quench(*command).stdout)
    print(f" {live['queue_packets']['mean']} and {simulated['queue_packets']['mean']} packets ")
    # 4 ms are 16.5 frames at this rate.
    for result in (live, simulated):
        assert 11 < result["queue_packets"]["mean"] < 19
        assert result["utilization"] > 0.9
        assert (result["marks"], result["drops"]) == (0, 0)
    with (tmp_path / "cells.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["time_s"]) > 4]
    late, waits = (
        [int(row["value"]) for row in rows if row["name"] == f"MarkerEgress.{name}"]
        for name in ("late_packets", "last_wait")
    )
    assert late == sorted(late)
    assert late[-1] > late[0] + 1000
    assert 2500 < sum(waits) / len(waits) < 5000


def test_a_copy_of_quench_s_program_is_given_routes_and_qcn(target, tmp_path):
    (path := tmp_path / "copy.yaml").write_text(f"""version: 1
topology: {{kind: leaf-spine, leaves: 2, spines: 2, hosts_per_leaf: 2, rate: 20 Mb/s, rtt: 2 ms,
           buffer: 200 pkt}}
programs:
  bmv2_json: {ROOT}/p4/compiled/quench.json
  p4info: {ROOT}/p4/compiled/quench.p4info.txtpb
  switches: [leaf2, spine1]
  record: quench_qcn_notifications
policy: {ROOT}/examples/policies/qcn.yaml
traffic: {{kind: tcp, from: senders, to: receiver}}
duration: 4 s""")
    result = json.loads(quench("lab", "run", path, "--switch", target, "--json").stdout)
    assert all(flow["bytes"] > 500_000 for flow in result["flows"])
    assert result["notifications"] > 0
