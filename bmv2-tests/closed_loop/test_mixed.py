"""Responsive and unresponsive traffic on one port, through the real controller and agents."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import await_queue, wait_for
from harness.lab import DCTCP, QCN, Lab, measure, policy
from harness.pace import choose_pace

K, QEQ = 20, 22
# The nominal rate of the long runs, in Mb/s.
RATE = 100
THREE = "kind: tcp, from: [h1, h2, h3]"
PARTLY_QCN = f"{{profiles: {{p: {{{QCN}}}}}, apply: [{{profile: p, hosts: [h1, h2, h3]}}]}}"
TWO_CLASSES = (
    f"{{profiles: {{a: {{{DCTCP}}}, b: {{{QCN}}}}}, "
    "apply: [{profile: a}, {profile: b, dscp: [26]}]}"
)
CUBIC, UDP = "kind: tcp, from: h4, sender: cubic", "kind: udp, from: h4"
SEVEN = "kind: tcp, from: [h2, h3, h4, h5, h6, h7, h8], sender: cubic"
# The policy, each side's traffic with its flows and its least share, and the greatest mean queue.
MIXES = {
    "dctcp-cubic": (policy(DCTCP), (THREE, 3, 0.25), (CUBIC, 1, 0.25), 3 * K),
    "dctcp-reno": (
        policy(DCTCP),
        (THREE, 3, 0.25),
        (CUBIC.replace("cubic", "reno"), 1, 0.25),
        3 * K,
    ),
    "dctcp-udp": (policy(DCTCP), (THREE, 3, 0.25), (UDP, 1, 0.25), 3 * K),
    "dctcp-7-cubic": (policy(DCTCP), ("kind: tcp, from: h1", 1, 1 / 16), (SEVEN, 7, 0.25), 3 * K),
    "qcn-cubic": (PARTLY_QCN, (THREE, 3, 0.25), (CUBIC, 1, 0.25), 4 * QEQ),
    "qcn-udp": (PARTLY_QCN, (THREE, 3, 0.25), (UDP, 1, 0.25), 4 * QEQ),
    "two-classes": (
        TWO_CLASSES,
        ("kind: tcp, from: [h1, h2]", 2, 0.3),
        ("kind: tcp, from: [h3, h4], dscp: 26", 2, 0.3),
        3 * K,
    ),
}


def run_mix(name, target, folder, rate, seconds):
    """Asserts each side's share and the queue, and gives the utilization."""
    rules, (ours, count, least), (theirs, more, their_least), deepest = MIXES[name]
    traffic = f"[{{{ours}, to: receiver}}, {{{theirs}, to: receiver}}]"
    # A flood offers the link's whole rate on top, which counts half, because the frames that the
    # switch drops pass only its ingress.
    pace = choose_pace(target, rate * (1.5 if theirs == UDP else 1))
    path = pace.scenario(
        folder, senders=count + more, rate=rate, seconds=seconds, policy=rules, traffic=traffic
    )
    result = measure(path, target)
    shares = [flow["goodput_bps"] / pace.rate(rate) / 1e6 for flow in result["flows"]]
    shares, mean = (sum(shares[:count]), sum(shares[count:])), result["queue_packets"]["mean"]
    print(
        f" shares {shares[0]:.2f} and {shares[1]:.2f}, utilization {result['utilization']:.3f},"
        f" mean {mean:.1f}, drops {result['drops']}, protection {result['protection_drops']} "
    )
    assert shares[0] >= least
    assert shares[1] >= their_least
    assert mean <= deepest
    assert (result["protection_drops"] > 0) == (name != "two-classes")
    return result["utilization"]


@pytest.mark.parametrize("name", ["dctcp-cubic", "qcn-udp"])
def test_both_sides_keep_a_share(target, tmp_path, name):
    assert run_mix(name, target, tmp_path, 20, (8, 4)) > 0.8


@pytest.mark.full
@pytest.mark.parametrize("name", MIXES)
def test_each_mix_meets_its_targets(target, tmp_path, name):
    assert run_mix(name, target, tmp_path, RATE, (20, 6)) >= 0.95


class Iperf:
    """Starts iperf3 flows to h5, each on a port of its own."""

    def __init__(self, lab):
        self.lab, self.pool, self.port = lab, ThreadPoolExecutor(8), 5200

    def start(self, host, seconds, *flags, omitted=3):
        self.port += 1
        self.lab.exec("h5", "iperf3", "-s", "-D", "-1", "-p", self.port)
        wait_for(lambda: f":{self.port}" in self.lab.exec("h5", "ss", "-tln"), "the server")
        command = ["iperf3", "-c", "10.0.0.5", "-p", self.port, "-t", seconds, "-O", omitted, "-J"]
        return self.pool.submit(self.lab.exec, host, *command, *flags, status=None)

    def goodput(self, started):
        return json.loads(started.result())["end"]["sum_received"]["bits_per_second"]


def utilization(lab, rate, during):
    """Returns the utilization and the mean queue of port 5, at `rate` Mb/s, while `during` runs."""
    before = lab.metrics()
    during()
    after = lab.metrics()

    def growth(name, **labels):
        return after.sum(name, **labels) - before.sum(name, **labels)

    seconds = growth("quench_switch_counters_timestamp_seconds")
    depths = [growth(f"quench_queue_depth_bytes_{part}", port=5) for part in ("sum", "count")]
    megabits = growth("quench_sent_bytes_total", port=5) * 8 / 1e6
    return megabits / seconds / rate, depths[0] / depths[1] / 1500


def has_bbr():
    with socket.socket() as probe:
        try:
            probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
        except FileNotFoundError:
            return False
    return True


@pytest.mark.full
@pytest.mark.skipif(not has_bbr(), reason="this kernel has no BBR")
def test_dctcp_and_bbr_both_keep_a_share_and_no_ping_is_lost(target, tmp_path):
    # iperf3 sets its algorithm after the handshake, in which h4's sender would have got ECN.
    rules = policy(DCTCP).replace("{profile: p}", "{profile: p, hosts: [h1, h2, h3, h5]}")
    pace = choose_pace(target, RATE)
    rate = pace.rate(RATE)
    with Lab(pace.scenario(tmp_path, rate=RATE, policy=rules), target) as lab:
        iperf, pings = Iperf(lab), []
        flows = [iperf.start(host, 14) for host in ("h1", "h2", "h3")]
        flows.append(iperf.start("h4", 14, "-C", "bbr"))
        await_queue(lab.info["metrics"], 10, 200, port=5)
        ping = ["ping", "-q", "-c", 200, "-i", 0.05, "10.0.0.5"]
        used, mean = utilization(lab, rate, lambda: pings.append(lab.exec("h4", *ping)))
        *dctcp, bbr = (iperf.goodput(flow) / rate / 1e6 for flow in flows)
    print(f" shares {sum(dctcp):.2f} and {bbr:.2f}, utilization {used:.3f}, mean {mean:.1f} ")
    assert min(sum(dctcp), bbr) >= 0.25
    assert used >= 0.95
    assert mean <= 3 * K
    assert "200 received" in pings[0]


@pytest.mark.full
def test_a_new_flow_keeps_its_rate_when_dctcp_comes_under_an_old_connection(target, tmp_path):
    pace = choose_pace(target, RATE)
    rate = pace.rate(RATE)
    with Lab(pace.scenario(tmp_path, rate=RATE), target) as lab:
        iperf, after = Iperf(lab), []
        # One sender alone cannot fill the queue, as its link is no faster than the port.
        iperf.start("h1", 60)
        iperf.start("h3", 60)
        await_queue(lab.info["metrics"], 100, 200, port=5)
        before = iperf.goodput(iperf.start("h2", 10, omitted=0))
        lab.apply(DCTCP)
        new = iperf.start("h2", 10, omitted=0)
        used, mean = utilization(lab, rate, lambda: after.append(iperf.goodput(new)))
        assert "cubic" in lab.exec("h1", "ss", "-tin", "dst", "10.0.0.5")
    assert "dctcp" in json.loads(new.result())["end"]["sender_tcp_congestion"]
    print(f" {before / 1e6:.1f}, then {after[0] / 1e6:.1f} Mb/s, used {used:.3f}, mean {mean:.1f} ")
    assert after[0] >= before / 2
    assert used >= 0.95
