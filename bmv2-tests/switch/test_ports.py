"""The ports of a running switch: `quench port`, and interfaces that come and go."""

import json

import pytest
from p4.v1 import p4runtime_pb2 as pb

from harness import QUENCH, Process, quench, run, wait_for
from harness.bench import P4RUNTIME, add_veth_pair, pending_frames, receive, tap
from harness.frames import frame, ipv4, mac, octets
from harness.p4runtime import Client, station
from harness.users import accounts, as_user

embedded_only = pytest.mark.parametrize("target", ["embedded"], indirect=True)


def port(target, *words, status=0):
    flags = ["--thrift", "127.0.0.1:9090"] if target == "bmv2" else []
    return quench("port", *words, *flags, status=status)


def listed(target="embedded"):
    ports = json.loads(port(target, "list", "--json").stdout)
    return {one["id"]: (one["interface"], one["mtu"], one["up"]) for one in ports}


@pytest.fixture
def spare():
    """A veth pair that no switch has yet."""
    add_veth_pair("host4", "port4")
    yield
    run("ip", "link", "delete", "host4", status=None)


@pytest.fixture
def forwarding(bench, spare):
    """The bench, with host N on port N up to 4."""
    with Client() as client:
        client.arbitration_status()
        client.push()
        stations = [station(octets(mac(n)), bytes([n])) for n in range(1, 5)]
        assert not any(client.write(*[(pb.Update.INSERT, one) for one in stations]))
    wait_for(lambda: port(bench.target, "list", status=None).returncode == 0, "the port list")
    return bench


def await_both_ways(bench, size=1514):
    """Waits until frames pass from host 1 to host 4, and back."""
    there, back = (frame(source=a, destination=b).ljust(size, b"\0") for a, b in ((1, 4), (4, 1)))
    with tap("host4") as far:
        near = bench.sockets[1]
        wait_for(lambda: near.send(there) and there in pending_frames(far), "a frame at host 4")
        wait_for(lambda: far.send(back) and back in pending_frames(near), "a frame at host 1")


def test_a_port_is_added_listed_and_removed(forwarding, target):
    run("ip", "link", "set", "port4", "mtu", 1600)
    port(target, "add", "4@port4")
    expected = {n: (f"port{n}", 1500, True) for n in (1, 2, 3)}
    assert listed(target) == expected | {4: ("port4", 1600, True)}
    assert port(target, "list").stdout.splitlines()[4].split() == ["4", "port4", "up", "1600"]
    await_both_ways(forwarding)

    assert "port 4 is attached to port4" in port(target, "add", "5@port4", status=2).stderr
    assert "port 3 is attached to port3" in port(target, "add", "3@host4", status=2).stderr
    assert "nowhere" in port(target, "add", "5@nowhere", status=2).stderr

    force = ["--force"] if target == "bmv2" else []
    if force:
        assert "stops for good" in port(target, "remove", "4", status=2).stderr
    with tap("host4") as far:
        port(target, "remove", "4", *force)
        assert listed(target) == expected
        forwarding.send(1, frame(destination=4), frame(destination=2))
        assert forwarding.receive(2) == frame(destination=2)
        assert not pending_frames(far)
    assert "no port 4" in port(target, "remove", "4", *force, status=2).stderr


@embedded_only
def test_an_interface_may_go_down_be_deleted_and_come_back(forwarding):
    def others_forward():
        forwarding.send(1, frame(destination=4), sent := frame(ipv4(), destination=2))
        return receive(forwarding.sockets[2]) == sent

    run("ip", "link", "set", "port4", "down")
    port("embedded", "add", "4@port4")
    for end in ("port4", "host4", "port4"):
        run("ip", "link", "set", end, "down")
        assert listed()[4] == ("port4", 1500, False)
        assert others_forward()
        run("ip", "link", "set", end, "up")
        await_both_ways(forwarding)

    run("ip", "link", "delete", "port4")
    assert listed()[4] == ("port4", 0, False)
    assert others_forward()
    add_veth_pair("host4", "port4")
    await_both_ways(forwarding)

    for end in ("host1", "port1", "host4", "port4"):
        run("ip", "link", "set", end, "mtu", 9000)
    await_both_ways(forwarding, size=9014)


def test_only_root_may_add_an_interface_that_the_switch_was_not_given(spare, tmp_path):
    def as_(user, *words, status=0):
        return run(*as_user(user), QUENCH, "port", *words, status=status).stderr

    flags = ["--no-p4", "--allow-interface", "por*", "--max-port-count", 1, "--", "--cpu-port", 9]
    with accounts():
        switch = Process(tmp_path / "switch.log", QUENCH, "switch", *flags)
        try:
            switch.await_output(f"p4runtime {P4RUNTIME}")
            assert "may not change this switch" in as_("nobody", "add", "4@port4", status=1)
            assert "only root may add" in as_("member", "add", "4@lo", status=1)
            assert "the CPU port" in as_("member", "add", "9@port4", status=2)
            assert "the drop port" in as_("member", "add", "511@port4", status=2)
            as_("member", "add", "4@port4")
            assert "--max-port-count" in port("embedded", "add", "5@host4", status=2).stderr
            assert "may not change this switch" in as_("nobody", "remove", "4", status=1)
            as_("nobody", "list")
            as_("member", "remove", "4")
            port("embedded", "add", "5@host4")
            assert listed() == {5: ("host4", 1500, True)}
        finally:
            switch.stop()


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_bmv2_at_the_address_of_an_embedded_switch_points_to_thrift(forwarding):
    assert "give --thrift" in quench("port", "list", status=2).stderr
