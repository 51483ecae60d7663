"""A user's own topology in Debian's Mininet."""

import json
import re
import subprocess
import sys

import pytest
from mininet.link import TCLink
from mininet.topo import Topo

from harness import ROOT, await_queue, quench, run, wait_for
from harness.lab import DCTCP, QCN, policy
from quench_mininet import QuenchError, QuenchNet

FOLDER = ROOT / "deploy/mininet"


class Triangle(Topo):
    """Three switches in a loop, written for TCLink. The bottleneck is port 1 of `left`."""

    def build(self):
        left, right, top = (self.addSwitch(name) for name in ("left", "right", "top"))
        self.addLink(left, right, cls=TCLink, bw=30, delay="1ms", max_queue_size=150)
        self.addLink(left, top)
        self.addLink(top, right)
        for name, switch in (("a", left), ("b", left), ("sink", right)):
            self.addLink(self.addHost(name), switch, bw=60)


def test_the_queue_follows_k_and_then_qeq_under_iperf3(target, tmp_path):
    (rules := tmp_path / "policy.yaml").write_text(policy(DCTCP))
    net, flows = QuenchNet(Triangle(), rules, target), []
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}

    def expect(profile, low, high):
        rules.write_text(policy(profile))
        quench("policy", "apply", rules, "--controller", net.controller_address)
        await_queue(net.metrics_url, low, high, switch="left", port=1)

    try:
        net.start()
        assert net.pingAll(timeout="5") == 0
        sink = net["sink"]
        for host, port in (("a", "5201"), ("b", "5202")):
            flows.append(sink.popen(["iperf3", "-s", "-p", port], **quiet))
            wait_for(lambda port=port: port in sink.cmd("ss -tln"), "iperf3")
            command = ["iperf3", "-c", sink.IP(), "-p", port, "-t", "200"]
            flows.append(net[host].popen(command, **quiet))
        expect(DCTCP, 12, 28)
        expect("ecn: {k: 60 pkt}, sender: dctcp", 48, 72)
        expect(f"{QCN}, sender: dctcp", 12, 33)
        expect("qcn: {qeq: 70 pkt}, sender: dctcp", 52, 100)
        qdiscs = json.loads(net["left"].pexec("tc -json qdisc")[0])
        assert {qdisc["kind"] for qdisc in qdiscs} == {"noqueue"}
    finally:
        for flow in flows:
            flow.kill()
            flow.wait()
        net.stop()


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("tc qdisc add dev top-eth1 root tbf rate 1mbit burst 2k limit 2k", "top-eth1 has a tbf"),
        ("ip link set top-eth1 mtu 1400", "1400 on top-eth1"),
    ],
    ids=["qdisc", "mtu"],
)
def test_a_second_queue_or_an_odd_mtu_on_a_switch_port_is_named(command, complaint):
    net = QuenchNet(Triangle(), target="embedded", link=TCLink)
    try:
        net["top"].cmd(command)
        with pytest.raises(QuenchError, match=complaint):
            net.start()
    finally:
        net.stop()


def test_the_script_runs_a_topology_file(target, tmp_path):
    script = [sys.executable, FOLDER / "run.py", FOLDER / "dumbbell.py", "--switch", target]
    typed = "h3 ping -c 3 -i 0.05 sink\nsh $QUENCH status\n"
    rules = ROOT / "examples/policies/qcn.yaml"
    done = run(*script, "--topo", "dumbbell,3", "--policy", rules, input=typed)
    shown = done.stdout + done.stderr
    assert 2 <= float(re.search(r"mdev = ([\d.]+)/", shown)[1]) < 20
    assert re.search(r"sink +host +yes +1", shown)

    (bad := tmp_path / "bad.yaml").write_text(policy("ecn: {k: 900 pkt}"))
    assert "bad.yaml:1:" in run(*script, "--policy", bad, status=2).stderr
