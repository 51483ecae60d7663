"""What the commands say about files and flags."""

import json
import re

import pytest

from harness import ROOT, quench
from harness.lab import policy, scenario

FABRIC = ROOT / "examples/fabric.yaml"
BAD = "version: 1\nprofiles:\n  p:\n    ecn: {k: 20}\napply: [{profile: p}]\n"


@pytest.mark.parametrize(
    "command",
    [["policy", "check"], ["policy", "apply"], ["controller", "--fabric", FABRIC, "--policy"]],
    ids=["check", "apply", "controller"],
)
def test_a_bad_policy_gives_status_2_with_file_line_cause_and_fix(tmp_path, command):
    (path := tmp_path / "bad.yaml").write_text(BAD)
    done = quench(*command, path, status=2)
    assert re.fullmatch(rf"error: {path}:4:14: .*unit.*\n  fix: .*20 pkt.*\n", done.stderr)
    assert done.stdout == ""


def test_a_scenario_points_into_the_policy_file_that_it_names(tmp_path):
    (tmp_path / "bad.yaml").write_text(BAD)
    for verb in ("run", "up"):
        done = quench("lab", verb, scenario(tmp_path, policy="bad.yaml"), status=2)
        assert "bad.yaml:4:14" in done.stderr


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        (["policy", "check", "missing.yaml"], 2, "missing.yaml: cannot read it"),
        (["status"], 1, "no leading controller answers"),
        (["status", "--controller", "nowhere"], 2, "write HOST:PORT"),
        (["switch", "--no-p4", "-i", "1@absent"], 2, "no interface `absent`"),
        (["switch", "--no-p4", "-i", "1@lo", "-i", "2@lo"], 2, "give each once"),
        (["wire", "lo,lo,1"], 2, "unit"),
        (["lab", "down", "--lab", "../x"], 2, "letters"),
    ],
)
def test_a_mistake_is_explained(command, status, message):
    assert message in quench(*command, status=status).stderr


def test_check_shows_the_standard_constants_at_10_gbps(tmp_path):
    text = FABRIC.read_text().replace("100 Mb/s", "10 Gb/s").replace("2 ms", "200 us")
    (fabric := tmp_path / "fabric.yaml").write_text(text)
    check = ["policy", "check", ROOT / "examples/policies/qcn.yaml", "--fabric", fabric]
    standard = {"gd": "1/128", "byte_cycle": "150 KB", "timer": "15 ms", "increase": "5 Mb/s"}
    standard |= {"hyper_increase": "50 Mb/s", "threshold": 5}
    assert standard.items() <= json.loads(quench(*check, "--json").stdout)["reactions"][0].items()
    shown = quench(*check).stdout
    assert "sampling: adaptive from 1%" in shown
    assert all(f"{key}: {value}" in shown for key, value in standard.items())


def test_check_shows_what_a_rate_and_a_size_become_on_bmv2(tmp_path):
    text = FABRIC.read_text().replace(
        "target: embedded", "target: bmv2\n    thrift: 127.0.0.1:9090"
    )
    (fabric := tmp_path / "fabric.yaml").write_text(text)
    (rules := tmp_path / "policy.yaml").write_text(policy("ecn: {k: 30 KB}"))
    shown = quench("policy", "check", rules, "--fabric", fabric).stdout
    for part in ("1514 B on a link", "100 Mb/s (8256 pkt/s)", "ecn.k: 30 KB (20 pkt)"):
        assert part in shown


def test_every_policy_of_the_examples_fits_the_example_fabric():
    # RoCE's policy is for the scenarios at 100 Gb/s.
    policies = [it for it in ROOT.glob("examples/policies/*.yaml") if it.stem != "roce"]
    assert policies
    for path in policies:
        assert quench("policy", "check", path, "--fabric", FABRIC, "--strict").stderr == ""
