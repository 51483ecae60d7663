"""The closed loop's targets, with default constants. `-s` prints the manual's figures."""

import itertools

import pytest

from harness.lab import LOOPS, measure, missed_targets, print_figures
from harness.pace import choose_pace

pytestmark = pytest.mark.full

# Each setting is the senders, the nominal Mb/s and the nominal ms. The demo's comes first, and then
# each corner of the range.
SETTINGS = [(4, 100, 2), *itertools.product((2, 8), (50, 100), (0, 4))]
# The whole grid runs at the pace of its highest rate, so that its rates stay distinct.
MAX_RATE = max(rate for _, rate, _ in SETTINGS)


def figures(folder, target, profile, kind, setting):
    path = choose_pace(target, MAX_RATE).scenario(folder, profile, kind, *setting, seconds=(20, 6))
    return print_figures(measure(path, target))


def test_the_baseline(target, tmp_path):
    assert figures(tmp_path, target, "", "tcp", SETTINGS[0])["queue_packets"]["mean"] > 100


@pytest.mark.parametrize("ramp", ["example", "paper"])
def test_dcqcn(target, tmp_path, ramp):
    if ramp == "example":
        result = print_figures(measure(choose_pace(target, 100).example(tmp_path, "dcqcn"), target))
    else:
        profile = "ecn: {min: 5 KB, max: 200 KB, probability: 1%}, reaction: dcqcn"
        result = figures(tmp_path, target, profile, "udp", SETTINGS[0])
    assert result["utilization"] >= 0.90
    assert result["drops"] == 0
    assert result["jain"] >= 0.95


@pytest.mark.parametrize("setting", SETTINGS, ids=lambda s: "{}x{}Mbps-{}ms".format(*s))
@pytest.mark.parametrize("loop", LOOPS)
def test_the_targets(target, tmp_path, loop, setting):
    assert missed_targets(loop, figures(tmp_path, target, *LOOPS[loop][:2], setting)) == []
