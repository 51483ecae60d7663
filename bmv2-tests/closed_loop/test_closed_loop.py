"""Real traffic through the switch, the controller and the agents, with wide margins."""

import re

import pytest

from harness import Metrics, await_queue, wait_for
from harness.lab import DCTCP, QCN, Lab, measure, policy, scenario
from harness.pace import choose_pace


def test_tail_drop_keeps_a_standing_queue(target, tmp_path):
    pace = choose_pace(target, 50)
    result, rate = measure(pace.scenario(tmp_path), target), pace.rate(50e6)
    assert result["switch"] == target
    assert result["queue_packets"]["mean"] > 100
    assert (result["marks"], result["notifications"]) == (0, 0)
    assert {flow["sender"] for flow in result["flows"]} == {"cubic"}
    # A full frame of 1,514 B carries 1,448 B of TCP payload.
    goodput = sum(flow["goodput_bps"] for flow in result["flows"])
    assert goodput == pytest.approx(result["utilization"] * rate * 1448 / 1514, rel=0.05)
    assert 0.85 < max(port["throughput_bps"] for port in result["ports"]) / rate < 1.02


@pytest.mark.parametrize(
    ("profile", "kind", "signal"),
    [(DCTCP, "tcp", "marks"), (QCN, "udp", "notifications"), (QCN, "tcp", "notifications")],
    ids=["dctcp", "qcn-udp", "qcn-cubic"],
)
def test_the_queue_stays_near_the_set_point(target, tmp_path, profile, kind, signal):
    result = measure(choose_pace(target, 50).scenario(tmp_path, profile, kind), target)
    assert result["port"] == "s1:5"
    assert 8 < result["queue_packets"]["mean"] < 45
    assert result["utilization"] > 0.8
    assert result["jain"] > 0.7
    assert result[signal] == result["marks"] + result["notifications"] > 50


@pytest.mark.parametrize(
    ("profile", "signal"),
    [
        (f"{QCN}, reaction: qcn-aimd", "notifications"),
        ("ecn: {min: 5 pkt, max: 40 pkt, probability: 10%}, reaction: dcqcn", "marks"),
    ],
    ids=["qcn-aimd", "dcqcn"],
)
@pytest.mark.full
def test_the_other_reactions_hold_the_queue_too(target, tmp_path, profile, signal):
    result = measure(choose_pace(target, 100).scenario(tmp_path, profile, "udp", rate=100), target)
    assert result["queue_packets"]["mean"] < 45
    assert result["utilization"] > 0.6
    assert result["jain"] > 0.7
    assert result[signal] == result["marks"] + result["notifications"] > 20


def test_a_port_that_is_not_overloaded_marks_nothing(target, tmp_path):
    traffic = "[{kind: tcp, from: h1, to: h3}]"
    topology = "{kind: star, senders: 2, rate: 20 Mb/s, buffer: 200 pkt}"
    profile = "ecn: {k: 100 pkt}, sender: dctcp"
    path = scenario(tmp_path, profile, seconds=(2, 0), traffic=traffic, topology=topology)
    result = measure(path, target)
    assert (result["marks"], result["flows"][0]["sender"]) == (0, "dctcp")
    assert result["flows"][0]["goodput_bps"] > 10e6


def test_the_queue_follows_k_and_then_qeq_on_a_running_fabric(target, tmp_path):
    with Lab(choose_pace(target, 50).scenario(tmp_path, DCTCP), target, "--traffic") as lab:
        url = lab.info["metrics"]
        await_queue(url, 12, 28, port=5)
        for host in ("h1", "h5"):
            assert re.search(r"\sdctcp(_\w+)? ", lab.exec(host, "ss", "-tin", "dst", "10.0.0.0/24"))
        drops = lab.metrics().sum("quench_drops_total")
        # Only Quench's own DCTCP has a gain that can change, and its alpha is not shown by `ss`.
        own = "dctcp_" in lab.exec("h1", "ss", "-tin")
        lab.apply(f"ecn: {{k: 60 pkt}}, sender: {{algorithm: dctcp, g: 1/{8 if own else 16}}}")
        await_queue(url, 48, 72, port=5)
        alphas = set()

        def alpha_moves():
            alphas.update(lab.agent_metrics("h1").values("quench_agent_dctcp_alpha"))
            shown = re.findall(r"alpha:(\d+)", lab.exec("h1", "ss", "-tin"))
            alphas.update(int(alpha) / 1024 for alpha in shown)
            return len({alpha for alpha in alphas if 0 < alpha < 1}) > 2

        wait_for(alpha_moves, "alpha to move")
        assert lab.metrics().sum("quench_drops_total") == drops

        lab.apply(QCN)
        await_queue(url, 12, 33, port=5)
        lab.apply("qcn: {qeq: 70 pkt, w: 4, sampling: 6%}")
        await_queue(url, 52, 100, port=5)
        assert "cubic" in lab.exec("h1", "ss", "-tin", "dst", "10.0.0.0/24")


@pytest.mark.parametrize("profile", [DCTCP, QCN], ids=["dctcp", "qcn"])
@pytest.mark.full
def test_the_loop_goes_on_with_no_controller(target, fleet, profile):
    with Lab(choose_pace(target, 50).scenario(fleet.folder, profile), target, "--traffic") as lab:
        await_queue(lab.info["metrics"], 8, 35, port=5)
        before, command = lab.metrics(), lab.kill_controller()

        def sent():
            return int(lab.exec("h5", "grep", "eth0", "/proc/net/dev").split()[2])

        enough = sent() + 12_000
        wait_for(lambda: sent() > enough, "traffic")
        url = fleet.run("controller", *command).process.await_output("^metrics (.*)")[1]
        after = wait_for(
            lambda: (page := Metrics.of(url)).sum("quench_sent_bytes_total") and page, "it"
        )

        def growth(name):
            return after.sum(name, port=5) - before.sum(name, port=5)

        assert growth("quench_queue_depth_bytes_count") > 12_000
        mean = growth("quench_queue_depth_bytes_sum") / growth("quench_queue_depth_bytes_count")
        assert 8 < mean / 1500 < 40
        assert growth("quench_drops_total") == after.sum("quench_switch_pushes_total") == 0


def test_a_scenario_can_change_its_policy_during_the_run(target, tmp_path):
    changes = f"[{{at: 2 s, policy: {policy(DCTCP)}}}]"
    starts = [f"size: 20 KB, start: {2000 + 2 * step} ms" for step in range(10)]
    traffic = [f"{{kind: tcp, from: h1, to: receiver, {start}}}" for start in starts]
    traffic = f"[{{kind: tcp, from: senders, to: receiver}}, {', '.join(traffic)}]"
    pace = choose_pace(target, 50)
    path = pace.scenario(tmp_path, seconds=(6, 4), changes=changes, traffic=traffic)
    result = measure(path, target)
    assert 10 < result["queue_packets"]["mean"] < 30
    assert {flow["sender"] for flow in result["flows"][:4]} == {"dctcp"}


def test_a_rate_beyond_the_machine_is_called_cpu_limited(target, tmp_path):
    result = measure(scenario(tmp_path, senders=1, rate=400_000, rtt=0, seconds=(1, 0)), target)
    assert result["cpu_limited"] is True
    assert "the CPU limited this run" in result["warnings"][0]
    assert 0 < result["flows"][0]["goodput_bps"] < 100e9
    assert 0 < result["ceiling_bps"] < 100e9
