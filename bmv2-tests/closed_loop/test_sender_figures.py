"""The senders in the closed loop. `-s` prints the manual's figures."""

import sys

import pytest

from harness import QUENCH, Process, await_queue
from harness.lab import DCTCP, Lab, measure, scenario
from harness.pace import choose_pace

pytestmark = pytest.mark.full


def example(name, target, folder):
    result = measure(choose_pace(target, 100).example(folder, name), target)
    rates = [flow["goodput_bps"] for flow in result["flows"]]
    result["ratio"], queue = sum(rates[:2]) / sum(rates[2:]), result["queue_packets"]
    print(
        f" {name}: ratio {result['ratio']:.2f}, utilization {result['utilization']:.3f},"
        f" mean {queue['mean']:.1f}, p99 {queue['p99']}, jain {result['jain']:.3f},"
        f" paused {result['paused_s']:.2f} s "
    )
    assert result["utilization"] >= 0.95
    assert result["drops"] == 0
    return result


def test_the_rtt_fair_sender_is_fairer_between_1_ms_and_4_ms(target, tmp_path):
    standard, fair = (
        example(f"two-rtts-{name}", target, tmp_path) for name in ("dctcp", "dctcp-rtt-fair")
    )
    assert 1 < fair["ratio"] < 0.85 * standard["ratio"]
    # Section 5 of the paper: equal windows. K = 20 adds 2.4 ms to each RTT. A slower pace
    # stretches all three times alike.
    assert fair["ratio"] == pytest.approx((4 + 2.4) / (1 + 2.4), rel=0.3)
    assert 12 < fair["queue_packets"]["mean"] < 28


def test_four_fast_flows_queue_four_alpha(target, tmp_path):
    result = example("fast", target, tmp_path)
    # It is 4 alpha if each flow has seen the queue empty. If each joins behind the queue q' of
    # those before it, the sum of alpha / (q - q') is 1, and q is 1, 2.62, 4.59 and 6.84 alpha.
    assert 0.75 * 40 < result["queue_packets"]["mean"] < 68.4
    assert result["jain"] > 0.9
    assert result["marks"] == 0


def test_the_queue_follows_alpha_on_a_running_fabric(target, tmp_path):
    def connections():
        return [
            line.split()[2]
            for line in lab.exec(
                "h1", "ss", "-Htn", "state", "established", "dst", "10.0.0.3"
            ).splitlines()
        ]

    with Lab(
        choose_pace(target, 50).scenario(tmp_path, "sender: fast", senders=2), target, "--traffic"
    ) as lab:
        await_queue(lab.info["metrics"], 14, 28, port=3)
        before = connections()
        lab.apply("sender: {algorithm: fast, alpha: 40 pkt}")
        await_queue(lab.info["metrics"], 65, 100, port=3)
        assert connections() == before != []


# Windows are near 20. One sender overshoots by 1 segment, and the other by gamma alpha, or 15.
@pytest.mark.parametrize(
    ("sender", "most_lost"),
    [("dctcp-rtt-fair", 0.03), ("{algorithm: fast, alpha: 30 pkt}", 0.2)],
    ids=["rtt-fair", "fast"],
)
def test_a_port_that_only_drops_stays_full(tmp_path, sender, most_lost):
    topology = "{kind: star, senders: 4, rate: 50 Mb/s, rtt: 2 ms, buffer: 80 pkt}"
    result = measure(scenario(tmp_path, f"sender: {sender}", topology=topology), "embedded")
    print(f" utilization {result['utilization']:.3f}, drops {result['drops']} ")
    assert result["utilization"] > 0.9
    # The port sends 16,500 packets in these 4 s.
    assert 0 < result["drops"] < most_lost * 16_500
    assert result["jain"] > 0.8


POD = """
sysctl -q net.ipv4.ip_forward=1
unshare --net sleep 600 >/dev/null 2>&1 &
until [ "$(readlink /proc/$!/ns/net)" != "$(readlink /proc/$$/ns/net)" ]; do sleep 0.01; done
ip link add pod up mtu 1450 type veth peer name eth0 mtu 1450 netns $!
ip address add 172.17.0.1/24 dev pod
nsenter -n -t $! sh -ec 'ip link set eth0 up gso_max_segs 1; ip address add 172.17.0.2/24 dev eth0
    ip route add default via 172.17.0.1'
nft 'add table ip pods; add chain ip pods out { type nat hook postrouting priority 100; }
    add rule ip pods out ip saddr 172.17.0.2 masquerade'
echo $!
"""
SINK = """import socket, threading
def drain(connection):
    while connection.recv(65536): pass
listener = socket.create_server(("", 9))
print(flush=True)
while True: threading.Thread(target=drain, args=listener.accept()[:1]).start()
"""
# An agent takes up to a second to see a new tunnel.
SOURCE = """import socket, sys, time
while b"dctcp_" not in (s := socket.create_connection((sys.argv[1], 9))).getsockopt(6, 13, 16):
    time.sleep(0.1)
print(flush=True)
while True: s.sendall(bytes(65536))
"""


@pytest.mark.parametrize("receiver", ["10.0.0.3", "172.20.0.3"], ids=["nat", "vxlan"])
def test_a_container_s_flows_hold_the_queue_at_k(tmp_path, receiver):
    with Lab(scenario(tmp_path, DCTCP, senders=2, rate=20), "embedded") as lab:
        tunnel = "ip link add vx up type vxlan id 5 dstport 4789 remote 10.0.0.{}"
        for own, far in ((1, 3), (2, 3), (3, 1)):
            lab.exec(f"h{own}", "sh", "-ec", tunnel.format(far))
            lab.exec(f"h{own}", "ip", "address", "add", f"172.20.0.{own}/24", "dev", "vx")
        lab.exec("h3", "sh", "-ec", "bridge fdb append 00:00:00:00:00:00 dev vx dst 10.0.0.2")
        pods = {host: lab.exec(host, "sh", "-ec", POD).strip() for host in ("h1", "h2")}
        background = [QUENCH, "lab", "exec", *lab.name]
        Process(
            tmp_path / "sink", *background, "h3", "--", sys.executable, "-c", SINK
        ).await_output("\n")
        for host, pod in pods.items():
            source = ["nsenter", "-n", "-t", pod, sys.executable, "-c", SOURCE, receiver]
            Process(tmp_path / host, *background, host, "--", *source).await_output("\n")
        await_queue(lab.info["metrics"], 14, 26, port=3)
        assert lab.metrics().sum("quench_drops_total") == 0
