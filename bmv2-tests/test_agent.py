"""The agent on one interface. The test plays the switch, at the other end of a veth."""

import contextlib
import json
import signal
import socket
import time

import pytest

from harness import QUENCH, Metrics, Process, quench, run, wait_for
from harness.frames import SWITCH_MAC, frame, ipv4, mac, notification
from harness.lab import DCTCP, Lab, policy, scenario

FABRIC = f"""version: 1
rtt: 2 ms
switches:
  - {{name: s1, address: "127.0.0.1:1", target: embedded, mac: "{SWITCH_MAC}",
     ports: [{{id: 1, rate: 100 Mb/s, peer: h1}}, {{id: 3, rate: 100 Mb/s}}]}}
hosts: [{{name: h1, mac: "{mac(1)}"}}]
"""
FROZEN = "qcn: {qeq: 22 pkt}, reaction: {timer: 1000 s}"
UDP_SEGMENT = 103
CUT = notification(frame(ipv4()), 32, -5, 1)


class Host:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        run("ip", "link", "add", "nic", "address", mac(1), "type", "veth", "peer", "name", "far")
        run("ip", "address", "add", "10.9.0.1/24", "dev", "nic")
        for end in ("nic", "far"):
            run("ip", "link", "set", end, "up")
        self.far = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.far.bind(("far", 0))

    def spawn(self, *command):
        self.processes.append(Process(self.folder / f"{len(self.processes)}.log", QUENCH, *command))
        return self.processes[-1]

    def controller(self, profile):
        (fabric := self.folder / "fabric.yaml").write_text(FABRIC)
        (rules := self.folder / "policy.yaml").write_text(policy(profile))
        return self.spawn("controller", "--fabric", fabric, "--policy", rules)

    def agent(self, name="h1"):
        flags = ["--name", name, "--interface", "nic", "--metrics", "127.0.0.1:9562"]
        return self.spawn("agent", "--controller", "127.0.0.1:2,127.0.0.1:9560", *flags)

    def start(self, profile):
        self.controller(profile)
        agent = self.agent()
        agent.printed("revision 1 is in force")
        return agent

    def notify(self, *frames):
        """Gives the metrics once the agent has heard the frames."""
        heard = self.metrics().sum("quench_agent_notifications_total") + len(frames)
        for one in frames:
            self.far.send(one)
        wait_for(lambda: self.metrics().sum("quench_agent_notifications_total") == heard, "them")
        return self.metrics()

    def metrics(self):
        return Metrics.of("http://127.0.0.1:9562/metrics")

    def settings(self):
        return run("tc", "qdisc", "show", "dev", "nic").stdout + run("ip", "route").stdout

    def kernel_limit(self):
        return run("tc", "class", "show", "dev", "nic").stdout.split(" rate ")[1].split()[0]


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    for process in host.processes:
        process.stop()
    host.far.close()
    run("ip", "link", "delete", "nic")


def test_each_notification_cuts_the_rate_in_the_kernel(host):
    host.start(FROZEN)
    # Each takes away 32/128.
    assert host.notify(CUT).values("quench_agent_limit_bytes_per_second") == [75e6 / 8]
    assert host.notify(CUT).values("quench_agent_limit_bytes_per_second") == [56.25e6 / 8]
    assert host.kernel_limit() == "56250Kbit"


def test_a_gso_packet_leaves_the_limiter_one_segment_at_a_time(host):
    host.start("qcn: {qeq: 22 pkt}, reaction: {timer: 1000 s, byte_cycle: 1 GB, min_rate: 1 Mb/s}")
    assert host.notify(*[CUT] * 20).values("quench_agent_limit_bytes_per_second") == [1e6 / 8]
    run("ip", "neighbor", "add", "10.9.0.2", "lladdr", mac(2), "dev", "nic")
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as tap,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        tap.bind(("far", 0x0800))
        tap.settimeout(10)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1472)
        began = time.monotonic()
        sender.sendto(bytes(40 * 1472), ("10.9.0.2", 9))
        assert [len(tap.recv(1 << 16)) for _ in range(40)] == [1514] * 40
    # A frame takes 12 ms at this rate, and no more than three may pass at once.
    assert time.monotonic() - began > 37 * 0.012


def test_an_idle_host_recovers_and_is_released(host):
    host.start("qcn: {qeq: 22 pkt}")
    unlimited = host.kernel_limit()
    assert host.notify(CUT).values("quench_agent_notifications_total", outcome="accepted") == [1]
    wait_for(lambda: not host.metrics().values("quench_agent_limit_bytes_per_second"), "release")
    assert host.kernel_limit() == unlimited


def test_malformed_and_foreign_notifications_are_counted_and_ignored(host):
    host.start(FROZEN)
    malformed = [CUT[:30], CUT[:-1], CUT[:14] + b"\x10" + CUT[15:]]
    other_host, other_point = b"\x02\0\0\0\0\x09" + CUT[6:], CUT[:23] + b"\x07" + CUT[24:]
    page = host.notify(*malformed, other_host, other_point)
    counts = [
        page.sum("quench_agent_notifications_total", outcome=o) for o in ("malformed", "unmatched")
    ]
    assert counts == [3, 2]
    assert page.values("quench_agent_limit_bytes_per_second") == []


def test_a_stop_leaves_the_host_as_it_was(host):
    before = host.settings()
    agent = host.start(f"{FROZEN}, {DCTCP}")
    assert "htb" in host.settings()
    assert "congctl dctcp" in host.settings()
    agent.child.send_signal(signal.SIGTERM)
    assert agent.child.wait() == 0
    assert host.settings() == before


def test_the_next_agent_removes_the_limiter_of_one_that_was_killed(host):
    before = host.settings()
    host.start(FROZEN).stop()
    assert "htb" in host.settings()
    host.processes[0].stop()
    host.start("")
    assert host.settings() == before


def test_the_limiter_follows_the_mtu(host):
    host.start(FROZEN)
    for end in ("nic", "far"):
        run("ip", "link", "set", end, "mtu", 9000)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as raw:
        raw.bind(("nic", 0))

        def passes():
            with contextlib.suppress(OSError):
                return raw.send(frame(ipv4(), size=9014))

        assert wait_for(passes, "a large frame to pass") == 9014


def test_a_revision_of_an_earlier_controller_confirms_nothing(host):
    first = host.controller("")
    agent = host.agent()
    agent.printed("revision 1 is in force")
    first.stop()
    run("tc", "qdisc", "add", "dev", "nic", "root", "handle", "5:", "pfifo")
    host.controller(FROZEN).printed("h1: nic has a pfifo qdisc")
    assert json.loads(quench("status", "--json").stdout)["devices"][1]["revision"] == 0


def test_a_daemon_under_nohup_outlives_a_hang_up(host):
    host.controller("").printed("^metrics")
    flags = ["--controller", "127.0.0.1:9560", "--name", "h1", "--interface", "nic"]
    host.processes.append(agent := Process(host.folder / "log", "nohup", QUENCH, "agent", *flags))
    agent.printed("revision 1 is in force")
    agent.child.send_signal(signal.SIGHUP)
    host.processes[0].stop()
    assert agent.printed("trying again")


def test_a_route_that_is_added_later_gets_the_sender_unless_it_is_locked(host):
    host.start(DCTCP)
    run("ip", "route", "add", "10.7.0.0/24", "dev", "nic", "congctl", "lock", "reno")
    run("ip", "route", "add", "10.8.0.0/24", "dev", "nic", "mtu", "1400")
    wait_for(lambda: "mtu 1400 congctl dctcp" in host.settings(), "the new route")
    assert "congctl lock reno" in host.settings()


def test_a_qdisc_of_the_user_is_never_replaced(host):
    run("tc", "qdisc", "add", "dev", "nic", "root", "handle", "5:", "pfifo")
    host.controller(FROZEN).printed("^metrics")
    host.agent()

    def error():
        return json.loads(quench("status", "--json").stdout)["devices"][1]["error"]

    wait_for(lambda: "nic has a pfifo qdisc" in error(), "the agent's complaint")
    assert "pfifo 5:" in host.settings()
    run("tc", "qdisc", "delete", "dev", "nic", "root")
    wait_for(lambda: not error(), "the agent to go on")


def test_a_name_that_the_fabric_lacks_is_explained(host):
    host.controller("")
    assert host.agent("h9").printed("the fabric has no host `h9`")


def test_a_peer_that_refuses_ecn_is_reported(tmp_path):
    rules = "{profiles: {p: {sender: dctcp}}, apply: [{profile: p, hosts: [h1]}]}"
    with Lab(scenario(tmp_path, senders=1, policy=rules), "embedded") as lab:
        lab.exec("h2", "sh", "-c", "echo 0 > /proc/sys/net/ipv4/tcp_ecn")
        lab.exec("h2", "iperf3", "--server", "--daemon")
        wait_for(lambda: ":5201" in lab.exec("h2", "ss", "-tln"), "iperf3")
        lab.exec("h1", "sh", "-c", "iperf3 -c 10.0.0.2 -t 60 -b 1M >/dev/null 2>&1 &")
        status = ["status", "--controller", lab.card["controller"]]
        assert wait_for(lambda: "reno and not dctcp" in quench(*status).stdout, "the warning")
