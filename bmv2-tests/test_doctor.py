"""`quench doctor` and `quench top` on a live fabric. Each fault is made for real."""

import json
import os
import signal
from pathlib import Path

import pytest

from harness import inside, quench, wait_for
from harness.lab import DCTCP, QCN, Lab, scenario
from harness.thrift import Wide, thrift


def faults(*where):
    """What each failed check of the fabric says."""
    done = quench("doctor", *where, "--duration", "1 s", "--json", status=None)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    return {check["name"]: check["detail"] for check in report["fabric"] if not check["ok"]}


def await_fault(lab, name, text):
    return wait_for(lambda: text in (found := faults(*lab.name)).get(name, "") and found, text)


def agent_of(lab, host):
    pid = lab.card["pid"]
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    (agent,) = [
        it for it in children if f"--name={host}\0" in Path(f"/proc/{it}/cmdline").read_text()
    ]
    return int(agent)


def test_top_shows_a_qcn_loop_and_the_doctor_a_sender_that_hears_nothing(target, tmp_path):
    with Lab(scenario(tmp_path, QCN, "udp", senders=2, rate=20), target, "--traffic") as lab:

        def settled():
            reading = json.loads(quench("top", *lab.name, "--json").stdout)
            port, hosts = reading["ports"][0], reading["hosts"]
            is_held = 11 < port["queue_packets"]["mean"] < 40 and port["notifications"] > 0
            return is_held and [host["limiters"] for host in hosts] == [1, 1, 0] and reading

        reading = wait_for(settled, "the loop to settle")
        assert (reading["ports"][0]["port"], reading["ports"][0]["target_packets"]) == ("s1:3", 22)
        limiters = [limiter for host in reading["hosts"] for limiter in host["slowest"]]
        assert 14e6 < sum(limiter["rate_bps"] for limiter in limiters) < 28e6
        named = os.environ | {"QUENCH_LAB": lab.name[1]}
        assert "udp 10.0.0.2:" in quench("top", env=named).stdout
        assert "s1" in quench("status", env=named).stdout
        assert faults(*lab.name) == {}

        os.kill(agent_of(lab, "h1"), signal.SIGSTOP)
        await_fault(lab, "devices", "h1: it does not answer")
        os.kill(agent_of(lab, "h1"), signal.SIGKILL)
        found = await_fault(lab, "notifications", "h1 sends, and no agent answers there")
        assert found["devices"] == "h1: no agent is connected"


def test_the_doctor_finds_a_second_queue_and_offloads(target, tmp_path):
    with Lab(scenario(tmp_path, DCTCP, senders=1), target) as lab:
        lab.exec("s1", "tc", "qdisc", "add", "dev", "s1-eth2", "root", "htb")
        lab.exec("s1", "ethtool", "-K", "s1-eth1", "gro", "on")
        lab.exec("h2", "ethtool", "-K", "eth0", "tx", "on")
        assert faults(*lab.name) == {
            "second queues": "s1:2 (s1-eth2) has a htb qdisc, which the P4 program cannot see",
            "offloads": "h2 (eth0) has tx on\ns1:1 (s1-eth1) has gro on",
        }
        assert "fix: run `tc qdisc del" in quench("doctor", *lab.name, status=1).stdout


def test_the_doctor_finds_a_peer_that_refuses_ecn(target, tmp_path):
    profiles = "{marks: {ecn: {k: 5 pkt}}, own: {ecn: {k: 5 pkt}, sender: dctcp}}"
    rules = f"{{profiles: {profiles}, apply: [{{profile: marks}}, {{profile: own, hosts: [h1]}}]}}"
    with Lab(scenario(tmp_path, senders=2, rate=20, policy=rules), target) as lab:
        lab.exec("h3", "sh", "-c", "echo 0 > /proc/sys/net/ipv4/tcp_ecn")
        for host, port in (("h1", 5201), ("h2", 5202)):
            lab.exec("h3", "iperf3", "--server", "--daemon", "--port", port)
            wait_for(lambda port=port: f":{port}" in lab.exec("h3", "ss", "-tln"), "iperf3")
            lab.exec(host, "sh", "-c", f"iperf3 -c 10.0.0.3 -p {port} -t 90 >/dev/null 2>&1 &")
        await_fault(lab, "ECN", "as when the peer refuses ECN")
        await_fault(lab, "ECN", "s1:3 marked none of")


def test_the_doctor_finds_a_port_without_a_rate(fleet):
    fleet.add_switch(ports=[{"id": 1, "peer": "h1"}, {"id": 2}])
    (controller := fleet.controller()).await_switches(1)
    assert faults("--controller", controller.address) == {
        "queue rates": "s1 has no rate on port 1, so no queue forms there"
    }


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_the_doctor_finds_a_rate_that_someone_has_lifted(target, tmp_path):
    with Lab(scenario(tmp_path, "", "udp", senders=3, rate=10), target, "--traffic") as lab:
        with inside(lab.card["nodes"]["s1"]):
            thrift("simple_switch:set_egress_queue_rate", (1, 4), (2, Wide(100_000)))
        await_fault(lab, "queue rates", "s1:4 sent")
