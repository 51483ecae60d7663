"""The TCP senders in the kernel: loading them, tuning them, and what a killed agent leaves."""

import json
import os
import re
import socket
from pathlib import Path

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether

from harness import quench, run, wait_for
from harness.frames import frame
from harness.host import OWN, PEER
from harness.lab import Lab, scenario
from harness.tcp import (
    DEFAULT_ALGORITHM,
    HERE,
    End,
    agent_algorithm,
    algorithm,
    both_ways,
    connect,
    round_trips,
    state,
)
from quench_mininet.cgroup import mount_point

PREFIXES = {"dctcp": "dctcp", "dctcp-rtt-fair": "fair", "fast": "fast"}


def offered():
    return Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()


def connect_alike(host, version=4):
    """Returns both ends of a new connection. The far one chooses the agent's algorithm."""
    return connect(
        host, End(HERE, OWN[version]), End(host.namespace, PEER[version], agent_algorithm(host))
    )


def apply(host, agent, profile):
    """Applies a policy without waiting for a switch, as there is none to confirm it."""
    quench("policy", "apply", "--timeout", "1 s", host.policy(profile), status=1)
    agent.await_output("revision 2 is in force")


@pytest.mark.parametrize("sender", PREFIXES, ids=PREFIXES.values())
def test_connections_get_the_sender_and_outlive_the_agent(host, sender):
    agent = host.start(f"sender: {sender}")
    name = agent_algorithm(host)
    assert re.fullmatch(PREFIXES[sender] + "_[0-9a-f]{8}", name)
    connections = [connect_alike(host, version) for version in (4, 6)]

    def counted():
        return host.metrics().values("quench_agent_tcp_connections", algorithm=sender)

    wait_for(lambda: counted() == [2], "the census")
    assert name in offered()
    assert f"get {sender}, as `{name}`" in quench("agent", "status").stdout
    agent.child.terminate()
    assert agent.child.wait() == 0
    assert name not in offered()
    for ends in connections:
        round_trips(ends, 10, size=30_000)
        assert [algorithm(end) for end in ends] == [name, name]


def test_a_new_gain_reaches_a_live_connection(host):
    agent = host.start("sender: {algorithm: dctcp-rtt-fair, g: 1/1000}")
    name, ends = agent_algorithm(host), connect_alike(host)

    def alpha():
        return host.metrics().sum("quench_agent_dctcp_alpha")

    # Nothing is marked, so alpha loses g of itself in each round trip, or in every other one.
    round_trips(ends, 6)
    wait_for(lambda: 0.99 < alpha() < 1, "alpha to fall slowly")
    apply(host, agent, "sender: {algorithm: dctcp-rtt-fair, g: 1/4}")
    round_trips(ends, 6)
    wait_for(lambda: 0.17 < alpha() < 0.43, "alpha to fall fast")
    assert agent_algorithm(host) == name


@pytest.mark.parametrize("sender", ["dctcp", "reno-ecn"])
def test_a_peer_that_refuses_ecn_or_a_program_that_chooses_keeps_its_algorithm(host, sender):
    host.start(f"sender: {sender}")
    willing = End(host.namespace, PEER[4], agent_algorithm(host))
    assert both_ways(host, End(HERE, OWN[4], "cubic"), willing) == [("cubic", False)] * 2
    with host.at_far_end():
        Path("/proc/sys/net/ipv4/tcp_ecn").write_text("0")
    for version in (4, 6):
        ends = End(HERE, OWN[version]), End(host.namespace, PEER[version])
        assert both_ways(host, *ends) == [(DEFAULT_ALGORITHM, False)] * 2
    wait_for(lambda: f"cubic and not {sender}" in quench("status").stdout, "the warning")
    assert f"and not {sender}" in quench("agent", "status").stderr


def next_segments(tap, source, count):
    """Returns the flags, the ECN field and the presence of data of each segment from `source`."""

    def is_wanted(frame):
        return TCP in Ether(frame) and Ether(frame).payload.src == source

    packets = [Ether(frame).payload for _, frame in tap.take(count, is_wanted)]
    field = "tc" if ":" in source else "tos"
    return [(str(it[TCP].flags), getattr(it, field) & 3, bool(it[TCP].payload)) for it in packets]


def test_dctcp_sets_ect_on_its_handshake_and_is_not_used_with_a_stock_peer(host):
    host.start("sender: dctcp")
    near, far, tap = End(HERE, OWN[4]), End(host.namespace, PEER[4]), host.tap()
    assert both_ways(host, near, far) == [(DEFAULT_ALGORITHM, False)] * 2
    assert next_segments(tap, OWN[4], 3) == [("SEC", 2, False), ("A", 0, False), ("SA", 0, False)]
    far.algorithm = agent_algorithm(host)
    connect(host, far, near)
    assert next_segments(tap, OWN[4], 1) == [("SAE", 2, False)]


@pytest.mark.parametrize("version", [4, 6])
def test_dctcp_is_not_given_to_a_client_that_asks_for_classic_ecn(host, version):
    host.start("sender: dctcp")
    with host.at_far_end():
        Path("/proc/sys/net/ipv4/tcp_ecn").write_text("1")
    near, far = End(HERE, OWN[version]), End(host.namespace, PEER[version])
    assert state(connect(host, far, near)[1]) == (DEFAULT_ALGORITHM, True)
    far.algorithm = agent_algorithm(host)
    assert state(connect(host, far, near)[1]) == (agent_algorithm(host), True)


def test_reno_ecn_refuses_ecn_to_a_syn_with_ect(host):
    host.start("sender: reno-ecn")
    tap = host.tap()
    for port, ect in ((40001, 2), (40002, 0)):
        with socket.create_server((OWN[4], port)):
            syn = IP(src=PEER[4], dst=OWN[4], tos=ect) / TCP(dport=port, flags="SEC")
            host.far.send(frame(syn, source=3, destination=1, size=54))
            assert next_segments(tap, OWN[4], 1) == [("SA" if ect else "SAE", 0, False)]


@pytest.mark.parametrize("version", [4, 6])
def test_reno_ecn_negotiates_with_a_stock_peer_and_sets_ect_on_data_alone(host, version):
    """RFC 3168: section 6.1.1 for the SYN and the SYN-ACK, and 6.1.4 for a pure ACK."""
    host.start("sender: reno-ecn")
    near, far, tap = End(HERE, OWN[version]), End(host.namespace, PEER[version]), host.tap()
    opened, accepted = connect(host, near, far)
    opened.sendall(b"data")
    assert (state(opened), state(accepted)) == (
        (agent_algorithm(host), True),
        (DEFAULT_ALGORITHM, True),
    )
    assert next_segments(tap, near.address, 3) == [
        ("SEC", 0, False),
        ("A", 0, False),
        ("PA", 2, True),
    ]

    with host.at_far_end():
        Path("/proc/sys/net/ipv4/tcp_ecn").write_text("1")
    # The policy asks for ECN, even on a host that would refuse it.
    (own_setting := Path("/proc/sys/net/ipv4/tcp_ecn")).write_text("0")
    try:
        assert state(connect(host, far, near)[1]) == (agent_algorithm(host), True)
    finally:
        own_setting.write_text("2")
    assert next_segments(tap, near.address, 1) == [("SAE", 0, False)]


def test_a_sender_that_is_not_in_force_is_an_error(host):
    (cgroup := mount_point() / "programs").mkdir()
    host.controller("sender: reno")
    host.agent("--cgroup", "/programs").await_output("revision 1 is in force")
    ends = End(HERE, OWN[4]), End(host.namespace, PEER[4])
    assert both_ways(host, *ends) == [(DEFAULT_ALGORITHM, False)] * 2
    cgroup.rmdir()
    complaint = "the sender reno is not in force: cannot attach to the cgroup /programs"
    wait_for(lambda: complaint in quench("agent", "status").stdout, "the agent's error")
    assert (host.status()["revision"], agent_algorithm(host)) == (0, None)

    def device():
        return json.loads(quench("status", "--json").stdout)["devices"][1]

    wait_for(lambda: complaint in device()["error"], "the controller's error")
    assert device()["revision"] == 0
    flags = ["--controller", "127.0.0.1:2", "--name", "h1", "--interface", "nic"]
    refusal = quench("agent", *flags, "--cgroup", "/programs", status=2).stderr
    assert "cannot open the cgroup /programs" in refusal


def test_the_sender_works_where_sys_is_mounted_anew_as_by_ip_netns_exec(host):
    host.controller("sender: reno")
    hide = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'umount -l /sys; mount -t sysfs sysfs /sys; exec "$@"',
    ]
    host.agent(through=[*hide, "sh"]).await_output("revision 1 is in force")
    assert algorithm(connect_alike(host)[0]) == "reno"


def test_the_agent_s_own_connection_is_not_counted(host):
    flags = ["--listen", f"{PEER[4]}:9560", "--insecure"]
    with host.at_far_end():
        run("ip", "link", "set", "lo", "up")
        host.controller("sender: fast", *flags)
    # Like a host name, this short form of the address needs the resolver.
    host.agent("--controller", "10.9.3:9560").await_output("revision 1 is in force")
    connect_alike(host)

    def counted(**labels):
        return host.metrics().values("quench_agent_tcp_connections", **labels)

    wait_for(lambda: counted(algorithm="fast"), "the census")
    assert counted() == [1]


def test_one_sender_replaces_another_and_a_killed_agent_s_is_removed(host):
    agent = host.start("sender: dctcp-rtt-fair")
    first = agent_algorithm(host)
    apply(host, agent, "sender: fast")
    second = agent_algorithm(host)
    assert (first in offered(), second in offered(), second[:5]) == (False, True, "fast_")
    agent.stop()
    if tuple(map(int, os.uname().release.split(".")[:2])) < (6, 4):
        assert second in offered()
    host.controller_process.stop()
    host.start("sender: reno")
    assert agent_algorithm(host) == "reno"
    assert second not in offered()


def test_dctcp_is_quench_s_own_even_where_the_kernel_has_one(tmp_path):
    try:
        with socket.socket() as probe:
            probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"dctcp")
    except FileNotFoundError:
        pytest.skip("this kernel has no tcp_dctcp; `make test-full` runs this on Debian's")
    # An emulated processor keeps up with this rate.
    path = scenario(tmp_path, "ecn: {k: 10 pkt}, sender: dctcp", senders=2, rate=1)
    with Lab(path, "embedded", "--traffic") as lab:
        wait_for(lambda: lab.metrics().sum("quench_ecn_marks_total") > 300, "marks", timeout=120)
        sockets = lab.exec("h1", "ss", "-tin", "dst", "10.0.0.3")
        page = lab.metrics()
    assert re.search(r"\sdctcp_[0-9a-f]{8} ", sockets)
    total, count = (page.sum(f"quench_queue_depth_bytes_{x}", port=3) for x in ("sum", "count"))
    assert 5 < total / count / 1500 < 20
    assert page.sum("quench_drops_total") == 0
