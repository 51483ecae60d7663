"""Traffic that Mininet's users send, and what Quench tells them about it."""

import os
from contextlib import suppress
from pathlib import Path
from statistics import median

import pytest

from harness import quench, wait_for
from harness.lab import DCTCP, QCN, policy
from harness.mininet import LeafSpine, Star, iperf, received_mbps, running, started


@pytest.fixture
def rules(tmp_path):
    def write(profile):
        (path := tmp_path / "policy.yaml").write_text(policy(profile))
        return path

    return write


@pytest.mark.full
def test_qcn_shares_a_port_between_senders_of_fragments(target, rules):
    flags = ["--udp", "--bitrate", "15M", "--length", 4000, "--time", 8]
    # A datagram is three frames, of 4110 B in all. bmv2 counts each of them as 1514 B.
    share = 10 * 4000 / (3 * 1514 if target == "bmv2" else 4110)

    def rates():
        with (
            started(Star(), target, policy=rules(QCN)) as net,
            iperf(net["h1"], net["h3"], *flags) as first,
            iperf(net["h2"], net["h3"], *flags, port=5202) as second,
        ):
            return [received_mbps(first), received_mbps(second)]

    # QCN's first cuts fall on the flows by chance, and 8 s do not make up for an uneven start.
    print(runs := [rates() for _ in range(3)])
    assert median(map(sum, runs)) > 0.9 * 2 * share
    assert median(map(min, runs)) > 0.7 * share


@pytest.mark.full
@pytest.mark.parametrize("profile", [DCTCP, None], ids=["dctcp", "tail-drop"])
def test_the_doctor_names_bmv2s_limit_in_packets(target, rules, profile):
    flags = ["--udp", "--bitrate", "10M", "--length", 500, "--time", 60]
    with (
        started(Star(), target, policy=profile and rules(profile)) as net,
        iperf(net["h1"], net["h3"], *flags),
    ):
        wait_for(lambda: net.measure("500 ms")["s1:3"]["utilization"] > 0.3, "traffic")
        shown = quench("doctor", "--controller", net.controller_address, status=None).stdout
    # 20 Mb/s is 1651 frames of 1514 B a second, and the host sends 2500.
    assert ("bmv2 sends at most 1651 packets a second" in shown) == (target == "bmv2")
    assert "ECN-capable" not in shown
    assert "marked none" not in shown


@pytest.mark.full
def test_a_switch_near_its_ceiling_is_named(target, monkeypatch):
    monkeypatch.setattr("mininet.log.warn", (warnings := []).append)
    flags = ["--udp", "--bitrate", "2M", "--length", 200, "--time", 60]
    with started(Star(), target) as net, iperf(net["h1"], net["h3"], *flags):
        net.measure("3 s")
        assert warnings == []
        # The switch gets only what a busy loop leaves of one processor, which lowers its ceiling.
        processor = min(os.sched_getaffinity(0))
        with running(net["s1"], "taskset", "-c", processor, "sh", "-c", "while :; do :; done"):
            for thread in map(int, os.listdir(f"/proc/{net['s1'].daemon.pid}/task")):
                os.sched_setaffinity(thread, [processor])
                os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))
            # Each session has its own share of the processor, where the kernel groups them so.
            with suppress(FileNotFoundError):
                Path(f"/proc/{net['s1'].daemon.pid}/autogroup").write_text("19")
            wait_for(lambda: warnings, "a warning that nobody asked for", timeout=20)
            net.measure("500 ms")
    assert ["s1 is near its ceiling" in it for it in warnings] == [True, True]


@pytest.mark.full
def test_a_diff_lists_identical_switches_together(rules):
    with started(LeafSpine(), policy=rules(DCTCP)) as net:
        new = rules("ecn: {k: 33 pkt}, sender: dctcp")
        shown = quench("policy", "diff", new, "--controller", net.controller_address).stdout
    titles = [line for line in shown.splitlines() if "DSCP" in line]
    assert titles == ["s1,s2 ports 1-2, DSCP all", "s3,s4 ports 1-4, DSCP all"]
