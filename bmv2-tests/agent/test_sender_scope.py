"""Which connections get the sender: those into the fabric, from the host and its containers."""

import signal
from pathlib import Path

import pytest

from harness import QUENCH, in_netns, quench, run, wait_for
from harness.host import OWN, PEER, SECOND_PEER
from harness.tcp import (
    DEFAULT_ALGORITHM,
    HERE,
    End,
    agent_algorithm,
    algorithm,
    both_ways,
    connect,
    connect_to,
    ip,
    new_namespace,
    start,
    start_controller,
    state,
    write_fabric,
)

DCTCP = "sender: dctcp"
UNCHANGED = (DEFAULT_ALGORITHM, False)


def behind_peer(host, *addresses):
    """Returns the far end these addresses too, and makes it the host's router."""
    ip("link set lo up", *(f"address add {it} dev lo" for it in addresses), at=host.namespace)
    ip(*(f"route add default via {it}" for it in PEER.values()))


def counted(host):
    samples = host.metrics().samples
    name = "quench_agent_tcp_connections"
    return {it.labels["algorithm"]: it.value for it in samples if it.name == name}


def test_only_connections_into_the_fabric_get_the_sender(host):
    listed, outside = ["10.7.0.1", "fd07::1", "10.8.3.4", "fd08::9"], ["10.7.0.2", "fd07::2"]
    behind_peer(host, *listed, *outside)
    older = End(HERE, "::").listen(host)
    gateway = {"ip": listed[:2], "subnets": ["10.8.0.0/16", "fd08::/64", "0.0.0.0/0", "::/0"]}
    start(host, DCTCP, gateway)
    name = agent_algorithm(host)
    for address in [*PEER.values(), *listed, *outside]:
        expected = UNCHANGED if address in outside else (name, True)
        # The far end would run DCTCP with anyone.
        own, far = OWN[6 if ":" in address else 4], End(host.namespace, address, name)
        assert both_ways(host, End(HERE, own), far) == [expected] * 2, address
        assert state(connect_to(host, far, older, own)[1]) == expected, address
        if ":" not in address:
            mapped = connect(host, End(HERE, "::"), far, f"::ffff:{address}")[0]
            assert state(mapped) == expected, address
    for own in (*OWN.values(), "127.0.0.1"):
        assert both_ways(host, End(HERE, own), End(HERE, own)) == [UNCHANGED] * 2
    # Three IPv4 peers have four connections each, and three IPv6 peers have three.
    wait_for(lambda: counted(host) == {"dctcp": 21}, "the count")
    assert not host.status()["warning"]


def test_the_sender_follows_the_fabric_file_and_outlasts_the_controller(host):
    addresses = ["10.7.0.1", "10.7.0.2"]
    behind_peer(host, *addresses)

    def algorithms():
        ends = (connect(host, End(HERE, OWN[4]), End(host.namespace, it)) for it in addresses)
        return [algorithm(near) for near, _ in ends]

    agent = start(host, "sender: fast", {"ip": addresses[0]})
    assert algorithms() == [agent_algorithm(host), DEFAULT_ALGORITHM]
    write_fabric(host, {"ip": addresses[1]})
    host.controller_process.child.send_signal(signal.SIGHUP)
    agent.await_output("revision 2 is in force")
    # This revision comes without the prefixes, which have not changed.
    quench("policy", "apply", "--timeout", "100 ms", host.policy("sender: reno"), status=1)
    agent.await_output("revision 3 is in force")
    assert algorithms() == [DEFAULT_ALGORITHM, "reno"]
    wait_for(lambda: b"reno" in (host.folder / "state/h1@nic.settings").read_bytes(), "the file")
    host.controller_process.stop()
    agent.stop()
    assert algorithms() == [DEFAULT_ALGORITHM] * 2
    host.agent().await_output("the stored settings, of revision 3, are in force")
    assert algorithms() == [DEFAULT_ALGORITHM, "reno"]


def test_a_host_whose_interface_is_in_a_bridge_gets_the_sender(host):
    ip("link add nic-br up type bridge", "address flush dev nic", "link set nic master nic-br")
    ip(f"address add {OWN[4]}/24 dev nic-br")
    start(host, DCTCP)
    far = End(host.namespace, PEER[4], name := agent_algorithm(host))
    assert both_ways(host, End(HERE, OWN[4]), far) == [(name, True)] * 2
    wait_for(lambda: counted(host) == {"dctcp": 2}, "the count")


@pytest.mark.parametrize("kind", ["vlan id 7", "macvlan"])
def test_an_interface_that_is_added_on_top_gets_the_sender(host, kind):
    start(host, "sender: reno")
    if run("ip", *f"link add link nic name top type {kind}".split(), status=None).returncode:
        pytest.skip(f"this kernel has no {kind}; `make test-full` runs this on Debian's")
    ip("link set top up", "address add 10.3.0.1/24 dev top")
    far = [f"link add link far name top up type {kind}", "address add 10.3.0.3/24 dev top"]
    ip(*far, at=host.namespace)
    ends = End(HERE, "10.3.0.1"), End(host.namespace, "10.3.0.3")
    wait_for(lambda: both_ways(host, *ends) == [("reno", False)] * 2, "the sender")


@pytest.fixture
def pod(host):
    """A container at 10.244.1.2, which the host routes for."""
    namespace, pid = new_namespace(host)
    ip(f"link add nic-pod up type veth peer name eth0 netns {pid}")
    ip("address add 10.244.1.1/24 dev nic-pod")
    own = ["link set eth0 up", "address add 10.244.1.2/24 dev eth0"]
    ip(*own, "route add default via 10.244.1.1", at=namespace)
    (forwarding := Path("/proc/sys/net/ipv4/ip_forward")).write_text("1")
    yield End(namespace, "10.244.1.2")
    forwarding.write_text("0")


def test_a_routed_container_gets_the_sender_toward_the_fabric_alone(host, pod):
    behind_peer(host, "10.7.0.2")
    ip(f"route add 10.244.1.0/24 via {OWN[4]}", at=host.namespace)
    older = connect(host, pod, End(host.namespace, PEER[4]))
    start(host, DCTCP, {"subnets": "10.244.0.0/16"})
    name = agent_algorithm(host)
    assert both_ways(host, pod, End(host.namespace, PEER[4], name)) == [(name, True)] * 2
    assert both_ways(host, pod, End(host.namespace, "10.7.0.2", name)) == [UNCHANGED] * 2
    for own in (OWN[4], "10.244.1.1"):
        assert [state(end) for end in connect(host, pod, End(HERE, own))] == [UNCHANGED] * 2
    wait_for(lambda: counted(host) == {"dctcp": 2, algorithm(older[0]): 1}, "the count")


def test_a_container_behind_nat_gets_the_sender(host, pod):
    listener = pod.listen(host)
    rules = f"""table ip pods {{
        chain out {{ type nat hook postrouting priority 100; oifname nic masquerade; }}
        chain in {{
            type nat hook prerouting priority -100
            iifname nic tcp dport {listener.getsockname()[1]} dnat to {pod.address}
        }}
    }}"""
    run("nft", "-f", "-", input=rules)
    try:
        start(host, DCTCP)
        far = End(host.namespace, PEER[4], name := agent_algorithm(host))
        near, accepted = connect(host, pod, far)
        assert (state(near), accepted.getpeername()[0]) == ((name, True), OWN[4])
        assert state(connect_to(host, far, listener, OWN[4])[1]) == (name, True)
    finally:
        run("nft", "delete", "table", "ip", "pods")


def test_a_container_on_a_macvlan_gets_the_sender(host):
    namespace, pid = new_namespace(host)
    ip(f"link add link nic name eth0 netns {pid} type macvlan")
    ip("link set eth0 up", "address add 10.9.0.7/24 dev eth0", at=namespace)
    start(host, DCTCP)
    far = End(host.namespace, PEER[4], name := agent_algorithm(host))
    assert both_ways(host, End(namespace, "10.9.0.7"), far) == [(name, True)] * 2


@pytest.mark.parametrize("kind", ["vxlan id 5 dstport 4789", "geneve id 5", "gre", "ipip"])
def test_a_tunnel_gets_the_sender_while_its_far_end_is_in_the_fabric(host, pod, kind):
    behind_peer(host, remote := "10.7.0.1")
    if run("ip", *f"link add nic-t type {kind} remote {remote}".split(), status=None).returncode:
        pytest.skip(f"this kernel has no {kind}; `make test-full` runs this on Debian's")
    ip("link set nic-t up", "address add 172.20.0.1/24 dev nic-t")
    ip("route add 172.21.0.0/24 via 172.20.0.3")
    ip(
        f"route add {OWN[4]} dev far src {remote}",
        f"link add tunnel up type {kind} remote {OWN[4]}",
        "address add 172.20.0.3/24 dev tunnel",
        "address add 172.21.0.3/32 dev lo",
        "route add 10.244.1.0/24 via 172.20.0.1",
        at=host.namespace,
    )
    agent = start(host, DCTCP, {"ip": remote})
    name = agent_algorithm(host)

    def states():
        ends = [(End(HERE, "172.20.0.1"), "172.20.0.3"), (pod, "172.21.0.3")]
        return {
            it for near, at in ends for it in both_ways(host, near, End(host.namespace, at, name))
        }

    assert states() == {(name, True)}
    write_fabric(host, {"ip": "10.7.0.2"})
    host.controller_process.child.send_signal(signal.SIGHUP)
    agent.await_output("revision 2 is in force")
    assert states() == {UNCHANGED}


def test_agents_in_one_cgroup_leave_each_other_s_connections_alone(host):
    """h1 and h2 are two interfaces of one namespace. h3 is the far end of both, with no agent."""
    ip(f"link add nic2 up type veth peer name far2 netns {host.holder.child.pid}")
    ip("address add 10.2.0.1/24 dev nic2")
    ip("link set far2 up", "address add 10.2.0.3/24 dev far2", at=host.namespace)
    rules = """{version: 1, profiles: {a: {sender: dctcp}, b: {sender: reno}, c: {sender: fast}},
      apply: [{profile: a, hosts: [h1]}, {profile: b, hosts: [h2]}, {profile: c, hosts: [h3]}]}"""
    peers = {"ip": [OWN[4], "10.2.0.1"]}, {"ip": [PEER[4], SECOND_PEER, "10.2.0.3"]}
    controller = start_controller(host, rules, *peers)
    host.agent().await_output("revision 1 is in force")
    name = agent_algorithm(host)

    def start_agent(*flags):
        agent = host.run(QUENCH, "agent", "--controller", controller, *flags)
        agent.await_output("revision 1 is in force")

    start_agent("--name", "h2", "--interface", "nic2", "--state", host.folder)
    first, second = End(HERE, OWN[4]), End(HERE, "10.2.0.1")
    assert both_ways(host, first, End(host.namespace, PEER[4], name)) == [(name, True)] * 2
    assert both_ways(host, second, End(host.namespace, "10.2.0.3", name)) == [("reno", False)] * 2
    for near, address in ((first, PEER[4]), (second, "10.2.0.3")):
        assert both_ways(host, End(host.namespace, address), near) == [UNCHANGED] * 2
    with in_netns(host.namespace):
        start_agent("--name", "h3", "--interface", "far", "--state", host.folder)
    accepted, opened = connect(host, End(host.namespace, PEER[4]), first)[::-1]
    assert (algorithm(opened)[:5], state(accepted)) == ("fast_", UNCHANGED)
