"""The TCP senders in the kernel: loading them, tuning them, and what a killed agent leaves."""

import os
import re
import socket
from pathlib import Path

import pytest

from harness import quench, run, wait_for
from harness.host import PEER
from harness.lab import Lab, scenario

# The kernel's own DCTCP has no such gain.
PREFIXES = {"{algorithm: dctcp, g: 1/3}": "dctcp", "dctcp-rtt-fair": "fair", "fast": "fast"}


def given():
    """The kernel's name of the algorithm on the interface's route."""
    return re.search(r"congctl (\S+)", run("ip", "route", "show", "dev", "nic").stdout)[1]


def offered():
    return Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()


def algorithm(end):
    return end.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0").decode()


def connect(host, version=4, far_algorithm=None):
    """Gives both ends of a new connection. The far one has the same algorithm by default."""
    far_algorithm = far_algorithm or given()
    with host.at_far_end():
        listener = host.open(socket.AF_INET if version == 4 else socket.AF_INET6)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, far_algorithm.encode())
    listener.bind((PEER[version], 0))
    listener.listen()
    near = host.open(listener.family)
    near.connect(listener.getsockname())
    host.sockets.append(far := listener.accept()[0])
    return near, far


def round_trips(ends, count, size=1):
    for source, sink in [ends, ends[::-1]] * count:
        source.sendall(bytes(size))
        left = size
        while left:
            left -= len(sink.recv(left))


def apply(host, agent, profile):
    """There is no switch to confirm it."""
    quench("policy", "apply", "--timeout", "1 s", host.policy(profile), status=1)
    agent.printed("revision 2 is in force")


@pytest.mark.parametrize("sender", PREFIXES, ids=PREFIXES.values())
def test_connections_get_the_sender_and_outlive_the_agent(host, sender):
    agent = host.start(f"sender: {sender}")
    name = given()
    assert re.fullmatch(PREFIXES[sender] + "_[0-9a-f]{8}", name)
    connections = [connect(host, version) for version in (4, 6)]
    family = re.search(r"dctcp-rtt-fair|dctcp|fast", sender)[0]

    def counted():
        return host.metrics().values("quench_agent_tcp_connections", algorithm=family)

    wait_for(lambda: counted() == [2], "the census")
    assert name in offered()
    agent.child.terminate()
    assert agent.child.wait() == 0
    assert name not in offered()
    for ends in connections:
        round_trips(ends, 10, size=30_000)
        assert [algorithm(end) for end in ends] == [name, name]


def test_a_new_gain_reaches_a_live_connection(host):
    agent = host.start("sender: {algorithm: dctcp-rtt-fair, g: 1/1000}")
    name, ends = given(), connect(host)

    def alpha():
        return host.metrics().sum("quench_agent_dctcp_alpha")

    # Nothing is marked, so alpha loses g of itself in each round trip, or in every other one.
    round_trips(ends, 6)
    wait_for(lambda: 0.99 < alpha() < 1, "alpha to fall slowly")
    apply(host, agent, "sender: {algorithm: dctcp-rtt-fair, g: 1/4}")
    round_trips(ends, 6)
    wait_for(lambda: 0.17 < alpha() < 0.43, "alpha to fall fast")
    assert given() == name


def test_a_peer_that_refuses_ecn_is_reported(host):
    with host.at_far_end():
        Path("/proc/sys/net/ipv4/tcp_ecn").write_text("0")
    host.start("sender: dctcp-rtt-fair")
    near, _ = connect(host, far_algorithm="reno")
    assert algorithm(near) == "reno"
    wait_for(lambda: "reno and not dctcp-rtt-fair" in quench("status").stdout, "the warning")


def test_the_agent_s_own_connection_is_not_counted(host):
    flags = ["--listen", f"{PEER[4]}:9560", "--insecure"]
    with host.at_far_end():
        run("ip", "link", "set", "lo", "up")
        host.controller("sender: fast", *flags)
    # Like a host name, this short form of the address needs the resolver.
    host.agent("--controller", "10.9.3:9560").printed("revision 1 is in force")
    connect(host)

    def counted(**labels):
        return host.metrics().values("quench_agent_tcp_connections", **labels)

    wait_for(lambda: counted(algorithm="fast"), "the census")
    assert counted() == [1]


def test_one_sender_replaces_another_and_a_killed_agent_s_is_removed(host):
    agent = host.start("sender: dctcp-rtt-fair")
    first = given()
    apply(host, agent, "sender: fast")
    second = given()
    assert (first in offered(), second in offered(), second[:5]) == (False, True, "fast_")
    agent.stop()
    if tuple(map(int, os.uname().release.split(".")[:2])) < (6, 4):
        assert second in offered()
    host.leader.stop()
    host.start("sender: reno")
    assert given() == "reno"
    assert second not in offered()


def test_the_kernel_s_own_dctcp_is_used_and_holds_the_queue(tmp_path):
    if run(
        "ip", "route", "add", "10.1.0.0/24", "dev", "lo", "congctl", "dctcp", status=None
    ).stderr:
        pytest.skip("this kernel has no tcp_dctcp; `make test-full` runs this on Debian's")
    run("ip", "route", "delete", "10.1.0.0/24")
    # An emulated processor keeps up with this rate.
    path = scenario(tmp_path, "ecn: {k: 10 pkt}, sender: dctcp", senders=2, rate=1)
    with Lab(path, "embedded", "--traffic") as lab:
        wait_for(lambda: lab.metrics().sum("quench_ecn_marks_total") > 300, "marks", patience=120)
        sockets = lab.exec("h1", "ss", "-tin", "dst", "10.0.0.3")
        page = lab.metrics()
    # Only the kernel's own tells `ss` its alpha, which begins at 1024.
    assert re.search(r"\sdctcp ", sockets)
    assert 0 < int(re.search(r"dctcp:\(ce_state:\d,alpha:(\d+)", sockets)[1]) < 1024
    total, count = (page.sum(f"quench_queue_depth_bytes_{x}", port=3) for x in ("sum", "count"))
    assert 5 < total / count / 1500 < 20
    assert page.sum("quench_drops_total") == 0
