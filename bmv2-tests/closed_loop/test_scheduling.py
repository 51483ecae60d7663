"""Strict and weighted queues under real traffic. `-s` prints the manual's figures."""

import re
import statistics
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from harness.lab import DCTCP, Lab, measure, scenario

pytestmark = pytest.mark.full

RATE = 20
FRAME_MS = 1514 * 8 / RATE / 1000
HEAVY, LIGHT = "queue: {id: 1, weight: 3}", "queue: {id: 2, weight: 1}"


def classes(low, high):
    rules = "{profile: low, dscp: [8]}, {profile: high, dscp: [46]}"
    return f"{{profiles: {{low: {{{low}}}, high: {{{high}}}}}, apply: [{rules}]}}"


def run(target, folder, profiles, *traffic, seconds=(7, 3)):
    """Returns the result, and the figures of the receiver's queues by id."""
    traffic = f"[{', '.join(f'{{{it}, to: receiver}}' for it in traffic)}]"
    keys = {"policy": classes(*profiles), "traffic": traffic}
    result = measure(scenario(folder, senders=5, rate=RATE, seconds=seconds, **keys), target)
    (port,) = (port for port in result["ports"] if port["peer"] == "h6")
    return result, {queue["queue"]: queue for queue in port["queues"]}


@pytest.mark.parametrize("kind", ["udp", "tcp"])
def test_weights_of_3_and_1(target, tmp_path, kind):
    traffic = f"kind: {kind}, from: [h1, h2], dscp: 8", f"kind: {kind}, from: [h3, h4], dscp: 46"
    _, queues = run(target, tmp_path, (HEAVY, LIGHT), *traffic)
    heavy, light = queues[1]["utilization"], queues[2]["utilization"]
    print(f" shares {heavy:.3f} and {light:.3f} ")
    assert heavy / light == pytest.approx(3, rel=0.05)
    assert heavy + light == pytest.approx(1, abs=0.05)


def test_an_idle_queue_leaves_its_share(target, tmp_path):
    _, queues = run(target, tmp_path, (HEAVY, LIGHT), "kind: tcp, from: [h3, h4], dscp: 46")
    print(f" share {queues[2]['utilization']:.3f} ")
    # bmv2 has a fixed rate for each queue, as `policy check` says.
    assert queues[2]["utilization"] == pytest.approx(0.25 if target == "bmv2" else 1, rel=0.05)


def test_the_protection_works_within_a_queue(target, tmp_path):
    traffic = (
        "kind: tcp, from: [h1, h2, h3], dscp: 46",
        "kind: tcp, from: h4, dscp: 46, sender: cubic",
        "kind: udp, from: h5, dscp: 8",
    )
    result, queues = run(target, tmp_path, (HEAVY, f"{LIGHT}, {DCTCP}"), *traffic, seconds=(20, 8))
    shares = [flow["goodput_bps"] / (RATE / 4 * 1e6) for flow in result["flows"]]
    mean = queues[2]["queue_packets"]["mean"]
    print(f" shares {sum(shares[:3]):.2f} and {shares[3]:.2f}, mean {mean:.1f} ")
    assert min(sum(shares[:3]), shares[3]) >= 0.25
    assert mean <= 3 * 20


FLOOD = """
import socket, time
flood = socket.socket(type=socket.SOCK_DGRAM)
flood.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 8 << 2)
receiver, end = ("10.0.0.4", 9), time.monotonic() + 8
while time.monotonic() < end:
    flood.sendto(bytes(1472), receiver)
"""


def test_a_light_strict_class_beside_a_full_queue(target, tmp_path):
    rules = classes("queue: {id: 1}", "queue: {id: 5, strict: true}")
    with Lab(scenario(tmp_path, senders=3, rate=RATE, policy=rules), target) as lab:

        def median_ms():
            pings = lab.exec("h3", "ping", "-Q", 46 << 2, "-c", 200, "-i", 0.013, "10.0.0.4")
            times = [float(time) for time in re.findall(r"time=([\d.]+)", pings)]
            assert len(times) == 200
            return statistics.median(times)

        idle = median_ms()
        with ThreadPoolExecutor() as pool:
            for host in ("h1", "h2"):
                pool.submit(lab.python, host, FLOOD)
            drops = "quench_egress_queue_drops_total"
            wait_for(lambda: lab.metrics().sum(drops, queue=1), "the bulk queue to overflow")
            added = (median_ms() - idle) / FRAME_MS
    print(f" the added delay is {added:.2f} frames ")
    assert added <= 2
