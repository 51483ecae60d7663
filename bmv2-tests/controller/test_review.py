"""The models in the path of a policy, from the command line and in the metrics."""

import json

import pytest

from harness import quench

# At 1 Gb/s, 2 ms hold 165 packets, and 0.17 of that is 28.1. Only port 4 is so fast.
LOW = """version: 1
profiles:
  low:
    ecn: {k: 4 pkt}
    sender: dctcp
apply:
- {profile: low, ports: 4}
"""
FINDING = ["next.yaml:4:14", "on s1,s2 port 4,", "K = 4 pkt is below 0.17", "use 29 pkt"]


def reports(text):
    return all(part in text for part in FINDING)


def test_a_finding_warns_and_under_strict_refuses(fleet):
    controller = fleet.start(2)
    assert reports(controller.apply(LOW, "--strict", status=2).stderr)
    assert len(controller.history()) == 1
    path = fleet.folder / "next.yaml"
    for flags, status in (([], 0), (["--strict"], 2)):
        assert reports(controller.cli("policy", "diff", path, *flags, status=status).stderr)
        checked = quench("policy", "check", path, "--fabric", fleet.fabric, *flags, status=status)
        assert reports(checked.stderr)
    assert "--fabric" in quench("policy", "check", path, "--strict", status=2).stderr

    assert reports(controller.apply(LOW).stderr)
    assert fleet.thresholds() == [{4}, {4}]
    assert reports(controller.cli("status").stderr)
    assert "0.17" not in controller.apply(LOW.replace("4 pkt", "29 pkt"), "--strict").stderr
    controller.cli("policy", "rollback")
    assert fleet.thresholds() == [{4}, {4}]


def test_a_profile_that_no_rule_uses_is_a_finding(fleet):
    controller, path = fleet.start(1), fleet.folder / "next.yaml"
    unbound = LOW.split("apply")[0]
    finding = (
        "next.yaml:3:3: no rule uses the profile `low`, and with no rules every port gets tail"
    )
    assert finding in controller.apply(unbound, "--strict", status=2).stderr
    for command in ([], ["--fabric", fleet.fabric]):
        assert quench("policy", "check", path, *command).stderr.count(finding) == 1
    assert finding in controller.apply(unbound).stderr
    assert finding in controller.cli("status").stderr
    said = controller.apply(unbound + "  other: {}\napply: [{profile: other}]\n").stderr
    assert ("`low`, so it has no effect" in said, "`other`" in said) == (True, False)


def test_each_ports_margin_is_a_metric(fleet):
    controller = fleet.start(1)
    controller.apply(LOW.replace("4 pkt", "12 pkt").replace(", ports: 4", ""))
    margins = [
        controller.metrics().values("quench_stability_margin", port=port, model="dctcp")
        for port in (1, 4)
    ]
    # The least K is at most 0.166 of the packets that the path holds: 3 of 16.5, and 28 of 165.
    assert margins == [[4], [pytest.approx(12 / 27, rel=0.1)]]

    assert controller.metrics().values("quench_model_findings", port=4) == [0]
    controller.apply(LOW)
    assert controller.metrics().values("quench_model_findings", port=4) == [1]

    for flags, status in ((["--strict"], 2), ([], 0)):
        unmodelled = controller.apply(LOW.replace("    sender: dctcp\n", ""), *flags, status=status)
        assert "no model describes marks without a DCTCP sender" in unmodelled.stderr
    assert controller.metrics().values("quench_stability_margin") == []


def test_the_simulator_judges_for_diff_and_apply(fleet):
    controller, path = fleet.start(1), fleet.folder / "next.yaml"
    averaged = LOW.replace("4 pkt", "30 pkt, weight: 1/2").replace("ports: 4", "ports: 1")
    ignored = averaged.replace("    sender: dctcp\n", "")
    refusal = controller.apply(ignored, "--strict", "--simulate", status=2).stderr
    assert "simulated tcp flows at 2 ms have" in refusal
    assert "simulated tcp flows" in controller.cli("policy", "diff", path, "--simulate").stderr
    assert "judge it with --simulate" in controller.apply(averaged, "--strict", status=2).stderr
    assert len(controller.history()) == 1

    assert "Predicted / simulated" in controller.apply(averaged, "--strict", "--simulate").stderr
    flags = ["--fabric", fleet.fabric, "--strict", "--simulate", "--json"]
    runs = json.loads(quench("policy", "check", path, *flags).stdout)["simulation"]["runs"]
    assert [(run["flows"], run["fault"]) for run in runs] == [(2, None), (4, None), (10, None)]
    assert len(controller.history()) == 2


@pytest.mark.parametrize("algorithm", ["dctcp", "qcn"])
def test_a_tuned_policy_applies_under_strict(fleet, algorithm):
    controller, path = fleet.start(2), fleet.folder / "tuned.yaml"
    flags = ["--fabric", fleet.fabric, "--algorithm", algorithm]
    tuning = json.loads(quench("tune", *flags, "--json", "--out", path).stdout)
    assert path.read_text() == tuning["policy"] == quench("tune", *flags).stdout
    assert "tuned.yaml" not in controller.cli("policy", "apply", path, "--strict").stderr
    slow, fast = (profile["chosen"]["margin"] for profile in tuning["profiles"])
    margins = controller.metrics().values("quench_stability_margin", switch="s2", model=algorithm)
    assert margins == pytest.approx([slow, slow, slow, fast])
    assert min(margins) >= 1.25


def test_an_infeasible_goal_writes_nothing(tmp_path):
    link = ["--rate", "10Gb/s", "--rtt", "100us", "--buffer", "200pkt", "--latency", "5us"]
    refused = quench("tune", *link, "--json", "--out", tmp_path / "tuned.yaml", status=2)
    assert json.loads(refused.stdout)["binds"] == "latency"
    assert "the latency bound of 5 us binds" in refused.stderr
    assert not (tmp_path / "tuned.yaml").exists()
