"""A user's own topology, or a scenario's, in Debian's Mininet."""

import json
import re
import subprocess
import sys

import pytest
from mininet.link import TCLink
from mininet.topo import Topo

from harness import ROOT, Process, await_queue, quench, run, wait_for
from harness.lab import DCTCP, QCN, policy, scenario
from harness.mininet import FOLDER, ping, started
from harness.pace import NOMINAL, choose_pace
from harness.topologies import LEAF_SPINE, PARKING_LOT, on_odd_fabric
from quench_mininet import QuenchError, QuenchNet, ScenarioTopo
from quench_mininet.cgroup import mount_point


class Triangle(Topo):
    """Three switches in a loop, written for TCLink. The bottleneck is port 1 of `left`."""

    def build(self, pace=NOMINAL):
        left, right, top = (self.addSwitch(name) for name in ("left", "right", "top"))
        rate, delay = pace.rate(30), f"{pace.time(1):g}ms"
        self.addLink(left, right, cls=TCLink, bw=rate, delay=delay, max_queue_size=150)
        self.addLink(left, top)
        self.addLink(top, right)
        for name, switch in (("a", left), ("b", left), ("sink", right)):
            self.addLink(self.addHost(name), switch, bw=2 * rate)


def test_the_queue_follows_k_and_then_qeq_under_iperf3(target, tmp_path):
    (rules := tmp_path / "policy.yaml").write_text(policy(DCTCP))
    # The bottleneck's 30 Mb/s cross two switches.
    pace = choose_pace(target, 2 * 30)
    net, flows = QuenchNet(Triangle(pace), rules, target), []
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}

    def expect(profile, low, high):
        rules.write_text(policy(profile))
        quench("policy", "apply", rules, "--controller", net.controller_address)
        await_queue(net.metrics_url, low, high, switch="left", port=1)

    try:
        net.start()
        assert net.pingAll(timeout="5") == 0
        checked = quench("policy", "check", rules, "--fabric", net.folder / "fabric.json", "--json")
        assert json.loads(checked.stdout)["rtt"] == f"{pace.time(2):g} ms"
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


@pytest.mark.full
def test_a_scenarios_leaf_spine_runs_under_its_policy(target, tmp_path):
    with started(ScenarioTopo(scenario(tmp_path, QCN, topology=LEAF_SPINE)), target) as net:
        assert ping(net["h1"], net["h4"].IP())[0] == 64 - 3
        flood = (
            "import socket, time\ns = socket.socket(type=socket.SOCK_DGRAM)\n"
            "end = time.monotonic() + 60\n"
            "while time.monotonic() < end: s.sendto(bytes(1472), ('10.0.0.4', 9))"
        )
        sender = net["h1"].popen([sys.executable, "-c", flood])
        try:

            def held():
                ports = net.measure("500 ms")
                uplink = max(ports["leaf1:3"], ports["leaf1:4"], key=lambda p: p["utilization"])
                busy = uplink["utilization"] > 0.7 and uplink["notifications"] > 0
                return busy and uplink["drops"] == 0

            wait_for(held, "QCN to hold 20 Mb/s to an uplink of 4")
        finally:
            sender.kill()
            sender.communicate()


@pytest.mark.parametrize(("forwarding", "ttl"), [("bridged", 64), ("routed", 62)])
def test_any_fabric_file_runs(tmp_path, forwarding, ttl):
    with started(ScenarioTopo(on_odd_fabric(tmp_path, forwarding)), "embedded") as net:
        for host, address in (("controller", "192.168.7.255"), ("-v6 höst", "fd00:2::3")):
            hops, rtt = ping(net[host], address)
            assert (hops, 20 <= rtt < 40) == (ttl, True)
        assert "mtu 1400" in net["sink"].cmd("ip link")
        assert "congctl cubic" in net["sink"].cmd("ip -6 route show default")


def test_every_link_of_a_scenario_has_its_link_delay(tmp_path):
    topology = PARKING_LOT.replace("switches: 3", "switches: 2").replace("40 ms", "10 ms")
    with started(ScenarioTopo(scenario(tmp_path, topology=topology)), "embedded") as net:
        assert 40 <= ping(net["h1"], "10.0.0.2")[1] < 60
        assert 60 <= ping(net["h1"], "10.0.0.3")[1] < 80


def test_a_topology_of_ones_own_can_be_routed():
    with started(Triangle(), "embedded", forwarding="routed") as net:
        assert [ping(net["a"], net[name].IP())[0] for name in ("b", "sink")] == [63, 62]
        assert "0::/quench-mininet-" in net["a"].cmd("cat /proc/self/cgroup")
    assert not list(mount_point().glob("quench-mininet-*"))


def test_a_script_that_is_killed_leaves_no_cgroup(tmp_path):
    code = "import quench_mininet as q, time; q.QuenchNet(); print(flush=True); time.sleep(60)"
    script = Process(tmp_path / "log", "env", f"PYTHONPATH={FOLDER}", sys.executable, "-c", code)
    script.await_output("\n")
    (cgroup,) = mount_point().glob("quench-mininet-*")
    script.stop()
    wait_for(lambda: not cgroup.exists(), "the cgroup to go")


def test_the_script_runs_a_scenario_and_measures_its_links():
    script = [sys.executable, FOLDER / "run.py", ROOT / "examples/free-flow.yaml"]
    done = run(*script, "--switch", "embedded", input="measure 100 ms\n")
    assert re.search(r"s1:4 +slow", done.stdout + done.stderr)
    assert "sets its own rate" in run(*script, "--rate", "1 Mb/s", status=2).stderr
