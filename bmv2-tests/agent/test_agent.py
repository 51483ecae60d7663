"""The agent as a guest on a server: what it believes, what it changes, and how it fails."""

import ctypes
import json
import os
import re
import shutil
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest

from harness import ROOT, quench, run, wait_for
from harness.api import generated
from harness.frames import frame
from harness.host import (
    NOTIFICATIONS,
    commands,
    datagram,
    no_recovery,
    notification_about,
    tagged,
    udp,
)
from harness.lab import DCTCP
from harness.users import accounts, as_user

FLOW = "udp 10.9.0.1:5000 > 10.9.0.3:5001"
SO_SNDBUFFORCE = 32
CUT = notification_about()
SLOWEST = [CUT] * 17


def burst_takes(host, sender, to):
    """Returns the time from the first of 20 frames to the last, which is 0.23 s at 1 Mb/s."""
    tap = host.tap()
    for _ in range(20):
        sender.sendto(bytes(1000) + b"burst".ljust(472), to)
    taken = tap.take(20, lambda data: b"burst" in data)
    return taken[-1][0] - taken[0][0]


def limits(host):
    """Whether notifications slow a flow now."""
    port = 10_000 + len(host.sockets)
    host.notify(*[notification_about(udp(port))] * 17)
    return burst_takes(host, *host.sender(port)) > 0.15


def test_a_notification_must_be_sound_from_this_fabric_and_about_this_host(host):
    host.start(no_recovery())
    short_quote = CUT[:36] + b"\0\x14" + CUT[38:]
    malformed = [CUT[:30], CUT[:-1], CUT[:14] + b"\x10" + CUT[15:], short_quote]
    malformed += [tagged(tagged(CUT)), datagram(CUT[14:30], 8935)]
    other_host, other_point = b"\x02\0\0\0\0\x09" + CUT[6:], CUT[:23] + b"\x07" + CUT[24:]
    foreign = [notification_about(udp(src=source)) for source in ("10.9.0.7", "127.0.0.1")]
    page = host.notify(*malformed, other_host, other_point, *foreign)
    outcomes = ("accepted", "malformed", "unmatched", "foreign")
    assert [page.sum(NOTIFICATIONS, outcome=one) for one in outcomes] == [0, 6, 2, 2]
    assert host.rates() == {}
    run("ip", "address", "add", "10.9.0.7/32", "dev", "nic")
    wait_for(lambda: host.notify(foreign[0]) and host.rates(), "the new address to count")


def test_a_flood_stops_at_the_least_rate_and_what_is_not_received_is_counted(host):
    agent = host.start(no_recovery())
    # While the agent sleeps, its ring of about 6,000 reports fills.
    agent.child.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, agent.child.pid, os.WSTOPPED)
    sent, deadline = 0, time.monotonic() + 0.5
    while sent < 20_000 and time.monotonic() < deadline:
        sent += bool(host.far.send(CUT))
    agent.child.send_signal(signal.SIGCONT)

    def counts():
        page = host.metrics()
        return page.sum(NOTIFICATIONS), page.sum("quench_agent_shed_total")

    wait_for(lambda: sum(counts()) == sent, "each to be heard or shed")
    assert counts()[0] <= 6000
    assert host.rates() == {FLOW: 1e6}


def test_a_stop_leaves_the_host_as_it_was_and_loses_nothing(paced_host):
    host, before = paced_host, paced_host.settings()
    agent = host.start(f"{no_recovery()}, {DCTCP}")
    assert host.status()["congestion_control"].startswith("dctcp")
    host.notify(*SLOWEST)
    (sender, to), tap = host.sender(), host.tap()
    for _ in range(20):
        sender.sendto(bytes(1472), to)
    agent.child.terminate()
    assert agent.child.wait() == 0
    assert host.settings() == before
    assert len(tap.take(20)) == 20


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_hung_agent_holds_no_flow_for_five_seconds(paced_host, ending):
    host = paced_host
    agent = host.start(no_recovery())
    host.notify(*SLOWEST)
    (sender, to), tap = host.sender(), host.tap()
    # The flow's queue is as full as it can be.
    sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 8 << 20)
    for _ in range(400):
        sender.sendto(bytes(1472), to)
    assert host.metrics().sum("quench_agent_refused_packets_total") > 0
    agent.child.send_signal(ending)
    ended = time.time()
    wait_for(lambda: run("ss", "-Huna", "sport = 5000").stdout.split()[2] == "0", "it to drain")
    assert tap.take(166)[-1][0] - ended < 5
    wait_for(lambda: burst_takes(host, sender, to) < 0.1, "the full rate", ended + 5 - time.time())


def test_the_next_agent_removes_what_a_killed_one_left(paced_host):
    host, before = paced_host, paced_host.settings()
    host.start(no_recovery()).stop()
    assert "quench" in host.settings()
    host.controller_process.stop()
    host.start("")
    assert host.settings() == before


def test_a_restart_goes_on_with_the_last_settings_and_confirms_nothing_by_them(host):
    host.start(no_recovery()).stop()
    host.controller_process.stop()
    agent = host.agent()
    agent.await_output("the stored settings, of revision 1, are in force")
    assert limits(host)
    assert "revision 1 is in force" not in agent.log.read_text()
    host.controller("")
    wait_for(lambda: host.status()["pacer"] is None, "the controller's settings")


def test_settings_in_format_1_still_open(host):
    (state := host.folder / "state").mkdir()
    shutil.copy(ROOT / "compat/state/agent-format-1.settings", state / "h1@nic.settings")
    host.agent().await_output("the stored settings")
    host.notify(CUT)
    assert host.rates() == {FLOW: 75e6}


def test_settings_that_cannot_be_read_or_kept_stop_nothing(host):
    (host.folder / "state/h1@nic.settings").mkdir(parents=True)
    agent = host.start(no_recovery())
    assert agent.await_output("cannot read .*h1@nic.settings")
    wait_for(lambda: "a restart will lose" in quench("status").stdout, "the warning")


def test_it_survives_its_interface_going_down_and_coming_back_new(paced_host):
    host = paced_host
    agent = host.start(no_recovery())
    run("ip", "link", "set", "nic", "down")
    host.bring_up_nic()
    assert limits(host)
    run("ip", "link", "delete", "nic")
    agent.await_output("there is no interface `nic`")
    host.create_link()
    wait_for(lambda: host.status()["revision"], "the new interface")
    assert limits(host)
    assert host.settings().count("@quench") == 2


@pytest.mark.parametrize(
    "damage",
    [
        "ip link delete {}p",
        "tc qdisc delete dev {}p root",
        "tc filter delete dev {}p egress",
        "tc qdisc delete dev {}s clsact",
    ],
)
def test_it_repairs_a_redirection_that_was_removed(host, damage):
    agent = host.start(no_recovery())
    run(*damage.format(f"quench{socket.if_nametoindex('nic')}").split())
    agent.await_output("the limiters start anew")
    wait_for(lambda: host.status()["pacer"], "the limiters")
    assert limits(host)


def detach_from_interface(agent):
    """Does what `bpftool link detach` would to the agent's `tcx` links, or removes its filters."""
    libc, pidfd = ctypes.CDLL(None), os.pidfd_open(agent.child.pid)
    pidfd_getfd, bpf, link_detach = 438, {"x86_64": 321, "aarch64": 280}[os.uname().machine], 34
    files = Path(f"/proc/{agent.child.pid}/fdinfo").iterdir()
    links = [int(one.name) for one in files if re.search(r"link_type:\stcx", one.read_text())]
    for number in links:
        link = libc.syscall(pidfd_getfd, pidfd, number, 0)
        assert libc.syscall(bpf, link_detach, struct.pack("I", link), 4) == 0
        os.close(link)
    os.close(pidfd)
    if not links:
        commands("tc qdisc delete dev nic clsact")


def test_it_attaches_again_what_was_detached_from_the_interface(host):
    agent = host.start(no_recovery())
    detach_from_interface(agent)
    agent.await_output("the limiters start anew")
    wait_for(lambda: host.status()["pacer"], "the limiters")
    assert limits(host)


def test_limiters_that_cannot_be_built_anew_are_an_error_until_they_are(host):
    agent, taken = host.start(no_recovery()), f"quench{socket.if_nametoindex('nic')}p"
    agent.child.send_signal(signal.SIGSTOP)
    commands(f"ip link delete {taken}", f"ip link add {taken} type veth peer nic2")
    agent.child.send_signal(signal.SIGCONT)
    wait_for(lambda: "cannot make the veth" in host.status()["error"], "the error")
    commands("ip link delete nic2")
    wait_for(lambda: not host.status()["error"], "the limiters")
    assert limits(host)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("vxlan id 7 dstport 4789", "is a tunnel, and notifications are about the packets that"),
        ("bridge", "has no port that leads to the fabric; add one"),
    ],
)
def test_an_interface_on_which_limiters_would_see_nothing_is_an_error(host, kind, words):
    commands(f"ip link add nic-other type {kind}")
    host.controller(no_recovery())
    host.agent(interface="nic-other").await_output(words)
    assert words in host.status()["error"]


def test_traffic_that_goes_round_the_limiters_is_an_error_while_it_lasts(host):
    host.start(no_recovery())
    raw, packet_layer, qdisc_bypass = host.open(socket.AF_PACKET, socket.SOCK_RAW), 263, 20
    raw.bind(("nic", 0))
    raw.setsockopt(packet_layer, qdisc_bypass, 1)
    # This host's IPv6 would send frames of its own.
    Path("/proc/sys/net/ipv6/conf/nic/disable_ipv6").write_text("1")

    def error():
        for _ in range(20):
            raw.send(frame())
        return host.status()["error"]

    assert "the limiters see nothing that nic sends" in wait_for(error, "the error")
    raw.setsockopt(packet_layer, qdisc_bypass, 0)
    wait_for(lambda: not error(), "the error to end")


def test_it_keeps_up_the_earlier_reaction_while_it_refuses_a_new_one(host):
    v1 = generated()

    class Newer(v1.ControllerServicer):
        def GetLeader(self, *_):
            return v1.GetLeaderResponse(leads=True)

        def Watch(self, reports, _):
            yield v1.AgentSettings(revision=2, reactions=[v1.Reaction(per="tenant")])
            list(reports)

    agent, controller = host.start(no_recovery()), grpc.server(ThreadPoolExecutor(2))
    host.controller_process.stop()
    v1.add_ControllerServicer_to_server(Newer(), controller)
    v1.add_AgentsServicer_to_server(Newer(), controller)
    controller.add_insecure_port("127.0.0.1:9560")
    controller.start()
    try:
        agent.await_output("an unknown reaction; upgrade the agent")
        run("ip", "address", "add", "10.9.0.7/32", "dev", "nic")
        notification = notification_about(udp(src="10.9.0.7"))
        wait_for(lambda: host.notify(notification) and host.rates(), "the new address to count")
    finally:
        controller.stop(None).wait()


def test_it_shares_the_interface_with_other_qdiscs_and_filters(host):
    run("tc", "qdisc", "add", "dev", "nic", "root", "handle", "5:", "pfifo")
    run("tc", "qdisc", "add", "dev", "nic", "clsact")
    # A classic filter that drops frames of 1,000 bytes, and passes the others on.
    code = "4,128 0 0 0,21 0 1 1000,6 0 0 2,6 0 0 4294967295"
    rule = ["prio", 1, "bpf", "da", "bytecode", code]
    run("tc", "filter", "add", "dev", "nic", "egress", *rule)
    before = host.settings()
    agent = host.start(no_recovery())
    assert limits(host)
    host.notify(*SLOWEST)
    raw, tap = host.open(socket.AF_PACKET, socket.SOCK_RAW), host.tap()
    raw.bind(("nic", 0))
    for size in (1000, 1001):
        raw.send(frame(udp(), size=size))
    assert len(tap.take(1)[0][1]) == 1001
    agent.child.terminate()
    agent.child.wait()
    assert host.settings() == before


def test_it_needs_four_capabilities_and_keeps_few_more(host):
    def held(agent):
        status = Path(f"/proc/{agent.child.pid}/status").read_text()
        return int(status.split("CapPrm:")[1].split()[0], 16)

    net_admin, net_raw, perfmon, bpf, dac_override, sys_nice = (
        1 << n for n in (12, 13, 38, 39, 1, 23)
    )
    agent = host.start(f"{no_recovery()}, {DCTCP}")
    assert held(agent) == net_admin | net_raw | perfmon | bpf | dac_override | sys_nice
    agent.child.terminate()
    agent.child.wait()

    four = "-all,+net_admin,+net_raw,+perfmon,+bpf"
    with accounts():
        agent = host.agent(through=as_user("member", "--inh-caps", four, "--ambient-caps", four))
        agent.await_output("revision 1 is in force")
        assert held(agent) == net_admin | net_raw | perfmon | bpf
        assert limits(host)


def test_a_missing_capability_is_named(host):
    agent = host.agent(through=["setpriv", "--bounding-set", "-bpf"])
    assert agent.child.wait() == 1
    assert "the agent lacks CAP_BPF" in agent.log.read_text()


def test_a_second_agent_on_the_interface_is_refused(host):
    host.start(no_recovery())
    flags = ["--controller", "127.0.0.1:9560", "--name", "h1", "--interface", "nic"]
    assert "another agent runs on nic" in quench("agent", *flags, status=1).stderr
    assert limits(host)


def test_status_says_when_there_is_no_agent():
    assert "no agent runs in this network namespace" in quench("agent", "status", status=1).stderr
    assert "no agent runs on lo" in quench("agent", "trace", "--interface", "lo", status=1).stderr


def test_a_revision_of_an_earlier_controller_confirms_nothing(host):
    agent = host.start("")
    host.controller_process.stop()
    # The agent's own name is taken, so the next policy cannot be put in force.
    run(
        "ip",
        "link",
        "add",
        f"quench{socket.if_nametoindex('nic')}p",
        "type",
        "veth",
        "peer",
        "nic2",
    )
    host.controller(no_recovery()).await_output("h1: cannot make the veth")
    assert json.loads(quench("status", "--json").stdout)["devices"][1]["revision"] == 0
    run("ip", "link", "delete", "nic2")
    wait_for(lambda: agent.log.read_text().count("revision 1 is in force") == 2, "it to go on")


def test_a_daemon_under_nohup_outlives_a_hang_up(host):
    host.controller("")
    agent = host.agent(through=["nohup"])
    agent.await_output("revision 1 is in force")
    agent.child.send_signal(signal.SIGHUP)
    host.controller_process.stop()
    assert agent.await_output(r"in force\n(.|\n)*trying again")


def test_a_name_that_the_fabric_lacks_is_explained(host):
    host.controller("")
    assert host.agent(name="h9").await_output("the fabric has no host `h9`")
