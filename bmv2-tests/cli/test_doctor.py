"""`quench doctor` and `quench top` on a live fabric. Each fault is made for real."""

import json
import os
import re
import signal
from pathlib import Path

import pytest

from harness import QUENCH, in_netns, quench, run, wait_for
from harness.certificates import Authority
from harness.iperf import connect
from harness.lab import DCTCP, QCN, Lab, policy, scenario
from harness.thrift import I64, thrift


def faults(*where):
    """What each failed check of the fabric says."""
    done = quench("doctor", *where, "--duration", "1 s", "--json", status=None)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    return {check["name"]: check["detail"] for check in report["fabric"] if not check["ok"]}


def await_fault(lab, name, text):
    return wait_for(lambda: text in (found := faults(*lab.name)).get(name, "") and found, text)


def agent_of(lab, host):
    pid = lab.info["pid"]
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    (agent,) = [
        it for it in children if f"--name={host}\0" in Path(f"/proc/{it}/cmdline").read_text()
    ]
    return int(agent)


def test_top_shows_a_qcn_loop_and_the_doctor_a_sender_that_gets_no_notifications(target, tmp_path):
    with Lab(scenario(tmp_path, QCN, "udp", senders=2, rate=20), target, "--traffic") as lab:

        def settled():
            reading = json.loads(quench("top", *lab.name, "--json").stdout)
            port, hosts = reading["ports"][0], reading["hosts"]
            is_held = 11 < port["queue_packets"]["mean"] < 40 and port["notifications"] > 0
            limits = sum(limiter["rate_bps"] for host in hosts for limiter in host["slowest"])
            is_limited = [host["limiters"] for host in hosts] == [1, 1, 0] and 14e6 < limits < 28e6
            return is_held and is_limited and reading

        reading = wait_for(settled, "the loop to settle")
        assert (reading["ports"][0]["port"], reading["ports"][0]["target_packets"]) == ("s1:3", 22)
        named = os.environ | {"QUENCH_LAB": lab.name[1]}
        assert "udp 10.0.0.2:" in quench("top", env=named).stdout
        assert "s1" in quench("status", env=named).stdout
        assert faults(*lab.name) == {}

        os.kill(agent_of(lab, "h1"), signal.SIGSTOP)
        await_fault(lab, "devices", "h1: it does not answer")
        os.kill(agent_of(lab, "h1"), signal.SIGKILL)
        found = await_fault(lab, "notifications", "h1 sends, and no agent answers there")
        assert found["devices"] == "h1: no agent is connected"
        # Whoever is alone on a port has all of its buffer.
        os.kill(agent_of(lab, "h2"), signal.SIGKILL)
        found = wait_for(
            lambda: re.search("h.,h. send.*", faults(*lab.name).get("queues", "")), "it"
        )
        assert found[0].endswith("send, and no agent answers there")


def test_the_doctor_fails_a_full_queue_and_names_its_cause(tmp_path):
    with Lab(scenario(tmp_path, "ecn: {k: 20 pkt}", senders=2, rate=20), "embedded") as lab:
        for sender in (1, 2):
            connect(lab, sender, 3)
        found = await_fault(lab, "queues", "send traffic that is not ECN-capable")["queues"]
        port, cause = found.splitlines()
        assert re.fullmatch(r"s1:3 has a mean queue of \d+ pkt, for K = 20 pkt", port)
        assert re.search("h.,h. send traffic that is not ECN-capable, and have no `sender`", cause)
        lab.apply(DCTCP)
        await_fault(lab, "queues", "have 4 old connections that run")
        done = quench("doctor", *lab.name, "--duration", "1 s", status=1)
        assert done.stdout.startswith("the fabric")
        assert "fix: restart those connections" in done.stdout
        assert "the fabric has faults (queues, ECN)" in done.stderr

        # Beside a new flow, the switch holds the queue by dropping from the old ones.
        connect(lab, 1, 3)
        wait_for(lambda: faults(*lab.name).keys() == {"protection", "ECN"}, "the queue to be held")
        await_fault(lab, "protection", "old connections that run cubic")
        shown = r"^s1:3 .* 0 +[1-9]\d*$"
        wait_for(lambda: re.search(shown, quench("top", *lab.name).stdout, re.M), "those drops")


def test_the_doctor_finds_too_many_flows_for_the_threshold(tmp_path):
    """40 windows of 2 packets are far more than the path's 3 packets and K together."""
    # A SYN that is lost in a burst would come again without ECN.
    traffic = "[{kind: tcp, from: senders, to: receiver, count: 20, stagger: 60 ms}]"
    path = scenario(tmp_path, "ecn: {k: 8 pkt}, sender: dctcp", senders=2, rate=20, traffic=traffic)
    with Lab(path, "embedded", "--traffic") as lab:
        await_fault(lab, "queues", "too many flows for the threshold: each of 40 connections")


def test_the_doctor_finds_a_second_queue_and_offloads(target, tmp_path):
    with Lab(scenario(tmp_path, DCTCP, senders=1), target) as lab:
        lab.exec("s1", "tc", "qdisc", "add", "dev", "s1-eth2", "root", "htb")
        lab.exec("s1", "ethtool", "-K", "s1-eth1", "gro", "on")
        lab.exec("h2", "ethtool", "-K", "eth0", "tx", "on")
        assert faults(*lab.name) == {
            "second queues": "s1:2 (s1-eth2) has a htb qdisc, which the P4 program cannot see",
            "offloads": "h2 (eth0) has tx on\ns1:1 (s1-eth1) has gro on",
        }
        assert (
            "fix: run `tc qdisc del dev s1-eth2 root`"
            in quench("doctor", *lab.name, status=1).stdout
        )


def test_the_doctor_finds_a_peer_that_refuses_ecn(target, tmp_path):
    profiles = "{marks: {ecn: {k: 5 pkt}}, own: {ecn: {k: 5 pkt}, sender: dctcp}}"
    rules = f"{{profiles: {profiles}, apply: [{{profile: marks}}, {{profile: own, hosts: [h1]}}]}}"
    with Lab(scenario(tmp_path, senders=2, rate=20, policy=rules), target) as lab:
        lab.exec("h3", "sh", "-c", "echo 0 > /proc/sys/net/ipv4/tcp_ecn")
        for sender in (1, 2):
            connect(lab, sender, 3)
        await_fault(lab, "ECN", "as when the peer refuses ECN")
        await_fault(lab, "ECN", "s1:3 marked none of")
        await_fault(lab, "queues", "the receiver h3 refuses ECN")


def test_the_advice_for_a_device_or_a_controller_fits_its_problem(fleet, tmp_path):
    def advice(*flags):
        done = controller.cli("doctor", "--duration", "100ms", "--json", *flags, status=1)
        return json.loads(done.stdout)["fabric"][0]["fix"]

    fleet.add_switch()
    authority = Authority(tmp_path / "certificates")
    controller = fleet.controller(*authority.flags("controller"))
    assert advice().startswith("give the --tls-ca")
    assert advice(*authority.flags("h1")).endswith("with the role `read`")
    controller.client_flags = authority.flags("operator")
    controller.apply(policy(DCTCP))
    fleet.switches[0].stop()
    controller.await_switches(0)
    switch, agent = advice().splitlines()
    assert switch.startswith("start the switch")
    assert agent.startswith("start `quench agent`")
    controller.stop()
    assert advice().startswith("start the controller")


@pytest.mark.quiet
def test_the_doctor_fails_a_machine_whose_cgroups_are_read_only():
    point = run("findmnt", "-lnt", "cgroup2", "-o", "TARGET").stdout.split()[-1]
    script = 'mount -o remount,bind,ro "$1" && exec "$0" doctor --json'
    report = json.loads(run("unshare", "-m", "sh", "-c", script, QUENCH, point, status=1).stdout)
    assert [it["name"] for it in report["checks"] if it["required"] and not it["ok"]] == [
        "cgroup v2"
    ]


def test_the_doctor_finds_a_port_without_a_rate(fleet):
    fleet.add_switch(ports=[{"id": 1, "peer": "h1"}, {"id": 2}])
    (controller := fleet.controller()).await_switches(1)
    unknown = "the controller has no policy, so the devices keep settings that it does not know"
    assert faults("--controller", controller.address) == {
        "policy": unknown,
        "queue rates": "s1 has no rate on port 1, so no queue forms there",
    }


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_the_doctor_finds_a_rate_that_someone_has_lifted(target, tmp_path):
    with Lab(scenario(tmp_path, "", "udp", senders=3, rate=10), target, "--traffic") as lab:
        with in_netns(lab.info["nodes"]["s1"]):
            thrift("simple_switch:set_egress_queue_rate", (1, 4), (2, I64(100_000)))
        await_fault(lab, "queue rates", "s1:4 sent")
