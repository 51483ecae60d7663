"""What the models expect, beside what the lab measures. `-s` prints the manual's figures."""

import json

import pytest

from harness import quench
from harness.lab import measure, policy, print_figures
from harness.pace import choose_pace

pytestmark = pytest.mark.full

# Each setting is the senders, the nominal Mb/s and the nominal ms.
SETTINGS = [(4, 100, 2), (2, 50, 8), (8, 50, 1)]
# The traffic, the range of the mean queue and the greatest p99 in thresholds, and the least Jain.
TARGETS = {"dctcp": ("tcp", (0, 1.25), 2, 0.97), "qcn": ("udp", (0.5, 1.5), 2.5, 0.95)}


def write_fabric(folder, pace, senders, rate, rtt):
    rate, rtt = pace.rate(rate), pace.time(rtt)
    port = {"id": 1, "rate": f"{rate} Mb/s", "buffer": "200 pkt"}
    switch = {"name": "s1", "address": "127.0.0.1:1", "target": "embedded", "ports": [port]}
    keys = {"version": 1, "rtt": f"{rtt} ms", "flows": {"min": senders, "max": senders}}
    (path := folder / "fabric.json").write_text(json.dumps(keys | {"switches": [switch]}))
    return path


def compare(folder, target, pace, kind, setting):
    """Returns the analysis of policy.yaml, and the result of running it in the lab."""
    file, fabric = folder / "policy.yaml", write_fabric(folder, pace, *setting)
    checked = quench("policy", "check", file, "--fabric", fabric, "--json")
    analysis = json.loads(checked.stdout)["analysis"]
    (outlook,) = analysis["settings"][0]["outlooks"]
    queue = outlook["queue_packets"]
    print(
        f" expected: margin {outlook['margin']:.2f}, throughput {outlook['throughput']},"
        f" queue {queue['min']:.1f} to {queue['max']:.1f}"
    )
    run = pace.scenario(folder, "", kind, *setting, seconds=(20, 6), policy=file)
    return analysis, print_figures(measure(run, target))


@pytest.mark.parametrize("setting", SETTINGS, ids=lambda s: "{}x{}Mbps-{}ms".format(*s))
@pytest.mark.parametrize("algorithm", TARGETS)
def test_a_tuned_policy_meets_the_targets(target, tmp_path, algorithm, setting):
    pace = choose_pace(target, setting[1])
    fabric = write_fabric(tmp_path, pace, *setting)
    flags = ["--fabric", fabric, "--algorithm", algorithm, "--json"]
    tuning = json.loads(quench("tune", *flags, "--out", tmp_path / "policy.yaml").stdout)
    threshold = int(tuning["profiles"][0]["chosen"]["threshold"].split()[0])
    print(f" threshold {threshold},", end="")
    kind, (least, most), p99, jain = TARGETS[algorithm]
    analysis, result = compare(tmp_path, target, pace, kind, setting)
    assert analysis["findings"] == []
    assert result["utilization"] >= 0.95
    assert least * threshold <= result["queue_packets"]["mean"] <= most * threshold
    assert result["queue_packets"]["p99"] <= p99 * threshold
    assert result["drops"] == 0
    assert result["jain"] >= jain
    assert not result["cpu_limited"]


BAD = {
    "dctcp": ("tcp", "ecn: {k: 2 pkt}, sender: {algorithm: dctcp, g: 1/2}"),
    "qcn": ("udp", "qcn: {qeq: 4 pkt, w: 8, sampling: 20%}, reaction: {gd: 1/32}"),
}


@pytest.mark.parametrize("algorithm", BAD)
def test_a_policy_with_a_finding_misses_them(target, tmp_path, algorithm):
    kind, profile = BAD[algorithm]
    (tmp_path / "policy.yaml").write_text(policy(profile))
    analysis, result = compare(tmp_path, target, choose_pace(target, 50), kind, (2, 50, 8))
    assert analysis["findings"] != []
    # QCN also misses them with a mean queue below half of its Qeq.
    is_queue_low = algorithm == "qcn" and result["queue_packets"]["mean"] < 2
    assert result["utilization"] < 0.95 or is_queue_low
    assert not result["cpu_limited"]
