"""Links and switches that fail, and come back."""

import contextlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import quench, run, wait_for
from harness.bench import pending_frames, tap
from harness.etcd import TcpProxy
from harness.frames import frame, ipv4, mac, octets
from harness.leaf_spine import FORWARDING, Traffic, datagram, leaf_spine, start
from harness.network import Network, losing
from harness.topologies import BMV2_IN_FULL_RUNS

SPINE1 = ["leaf1:8", "leaf2:8", "leaf3:8"]


@pytest.fixture
def network(target, tmp_path):
    with Network(tmp_path, target) as network:
        yield network


def doctor(controller):
    done = controller.cli("doctor", "--json", "--duration", "500ms", status=None)
    return {check["name"]: check for check in json.loads(done.stdout)["fabric"]}


@BMV2_IN_FULL_RUNS
@FORWARDING
def test_traffic_goes_round_a_link_that_is_dead_in_one_direction(network, forwarding):
    controller = start(network, fabric := leaf_spine(forwarding))
    with Traffic(network, fabric) as traffic:
        assert traffic.crosses("spine1-1")
        with losing("spine1-1"):
            controller.await_links({"leaf1:8": "down"})
            lost = traffic.lost()
            assert {destination for _, (_, destination) in lost} == {1}
            assert not traffic.crosses("spine1-1")
            page = controller.metrics()
            assert sorted(page.values("quench_link_up")) == [0] * 2 + [1] * (10 + 3)
            assert page.values("quench_link_up", switch="spine1", port=1) == [0]
            shown = controller.cli("status", "--devices")
            assert "the link at leaf1:8 is down" in shown.stderr
            assert "5 of 6 up" in shown.stdout
            assert "leaf1:8 and spine1:1 is down" in doctor(controller)["links"]["detail"]
        controller.await_links({})
        wait_for(lambda: traffic.crosses("spine1-1"), "traffic to return")
        assert traffic.lost() == lost


@pytest.mark.full
@FORWARDING
@pytest.mark.parametrize("fault", ["link", "killed", "frozen"])
def test_traffic_goes_round_a_dead_link_or_spine(network, forwarding, fault):
    controller = start(network, fabric := leaf_spine(forwarding))
    spine = network.switches[3]

    @contextlib.contextmanager
    def killed():
        spine.stop()
        yield
        spine.start()

    faults = {"link": losing("leaf1-8", "spine1-1"), "killed": killed(), "frozen": spine.paused()}
    with Traffic(network, fabric) as traffic:
        with faults[fault]:
            began = time.monotonic()
            lost = traffic.lost()
            controller.await_links(dict.fromkeys(SPINE1[: 1 if fault == "link" else 3], "down"))
        ended = time.monotonic()
        wait_for(lambda: traffic.crosses("spine1-1"), "traffic to return")
        print(f" resumed in {lost[-1][0] - began:.2f} s, back in {time.monotonic() - ended:.2f} s ")
        assert fault != "link" or all(1 in pair for _, pair in lost)
        assert set(traffic.lost()) <= set(lost)


@pytest.mark.full
def test_traffic_goes_round_a_leaf_and_a_spine_that_hang_together(network):
    controller = start(network, fabric := leaf_spine())
    leaf3, spine1 = network.switches[2:4]
    with Traffic(network, fabric, hosts=(1, 2)) as traffic, leaf3.paused(), spine1.paused():
        began = time.monotonic()
        print(f" resumed in {traffic.lost()[-1][0] - began:.2f} s ")
        # One of the two may stay in use, as the last path to leaf3.
        assert all(controller.links()[end].startswith("down") for end in SPINE1[:2])


@pytest.mark.full
def test_a_full_queue_is_no_failure(network):
    """Each uplink of leaf1 holds a second of traffic, and is offered several times its rate."""
    fabric = leaf_spine(rate="1.2 Mb/s", buffer="100 pkt")
    controller = start(network, fabric)
    frames = [datagram(fabric, 1, 2, port, bytes(1472)) for port in range(16)]

    def flood():
        for one in frames * 2:
            network.at("h1").send(one)
        return controller.metrics().sum("quench_drops_total", switch="leaf1") > 1500

    wait_for(flood, "many drops")
    assert "is down" not in controller.log.read_text()


@pytest.mark.full
def test_weights_that_leave_queue_0_almost_no_rate_are_no_failure(network):
    """On bmv2, queue 0 of each uplink gets 1/101 of 165 frames a second."""
    fabric = leaf_spine(rate="2 Mb/s", buffer="100 pkt")
    for switch in fabric["switches"][3:]:
        switch["ports"] = [port | {"rate": "2 Mb/s"} for port in switch["ports"]]
    controller = start(network, fabric)
    profiles = "{a: {queue: {id: 1, weight: 90}}, b: {queue: {id: 2, weight: 10}}}"
    rules = "[{profile: a, dscp: [0], rate: 2 Mb/s}, {profile: b, dscp: [8], rate: 2 Mb/s}]"
    controller.apply(f"{{version: 1, profiles: {profiles}, apply: {rules}}}")

    def has_sent_for_6_s():
        network.at("h1").send(datagram(fabric, 1, 2, 1, bytes(32)))
        return time.monotonic() > end

    end = time.monotonic() + 6
    wait_for(has_sent_for_6_s, "traffic in one direction")
    assert "is down" not in controller.log.read_text()


@pytest.mark.full
def test_a_switch_that_only_the_controller_cannot_reach_keeps_its_traffic(network):
    network.build(fabric := leaf_spine())
    link = TcpProxy(fabric["switches"][3]["address"])
    fabric["switches"][3]["address"] = link.address
    controller = network.start_controller(fabric)
    controller.await_links({})
    with Traffic(network, fabric) as traffic, link.cut(), losing("leaf3-9"):
        # A verdict on spine1 would have come by the time of this one.
        controller.await_links({"leaf3:9": "down"})
        assert all(source == 3 for _, (source, _) in traffic.lost())
        assert traffic.crosses("spine1-1")
        assert controller.links() == {"leaf3:9": "down"}


@BMV2_IN_FULL_RUNS
def test_the_only_path_stays_in_use_and_no_host_can_vouch_for_it(network):
    controller = start(network, fabric := leaf_spine("bridged"))
    with losing("spine2-1"):
        controller.await_links({"leaf1:9": "down"})
        with losing("spine1-1"), contextlib.closing(tap("spine1-1")) as uplink:
            down = {"leaf1:8": "down in use", "leaf1:9": "down"}
            controller.await_links(down)
            receiver = network.at("h2")
            for host in (1, 2):
                for kind in range(3):
                    to = bytes([0x03, 0x51, 0x43, 0x48, kind << 4, 8])
                    network.at(f"h{host}").send(to + octets(mac(host)) + b"\x88\xb6")
            network.at("h1").send(last := datagram(fabric, 1, 2, 1, bytes(32)))
            wait_for(lambda: last in pending_frames(receiver), "the direction that works")
            from_hosts = [one for one in pending_frames(uplink) if one[6] == octets(mac(1))[0]]
            assert (from_hosts, controller.links()) == ([last], down)


def test_a_new_controller_keeps_off_a_link_that_the_last_one_found_dead(tmp_path):
    with Network(tmp_path, "embedded") as network, contextlib.ExitStack() as stack:
        controller = start(network, fabric := leaf_spine(), "--state", tmp_path / "state")
        with losing("leaf1-8"):
            controller.await_links({"leaf1:8": "down"})
            traffic = stack.enter_context(Traffic(network, fabric))
            lost = traffic.lost()
            controller.restart()
            controller.await_switches(*[1] * 5)
            controller.await_links({"leaf1:8": "down"})
        controller.await_links({})
        assert traffic.lost() == lost


@BMV2_IN_FULL_RUNS
def test_a_switch_without_a_cpu_port_forwards_and_is_named(network):
    network.target_flags = []
    network.build(fabric := leaf_spine())
    controller = network.start_controller(fabric)
    with Traffic(network, fabric) as traffic:
        wait_for(lambda: set(controller.links().values()) == {"unwatched in use"}, "the verdict")
        assert traffic.lost() == []
    for text in (controller.cli("status").stderr, str(doctor(controller)["links"])):
        assert "the links of leaf1" in text
        assert "--cpu-port" in text
    assert controller.metrics().values("quench_link_up", port=8) == []


def test_a_program_of_your_own_is_named(fleet):
    fleet.add_switch()
    fleet.add_switch(pipeline="external")
    fleet.switch_entries[0]["ports"][1]["peer"] = "s2:2"
    fleet.write_fabric()
    controller = fleet.controller()
    controller.await_links({"s1:2": "unwatched in use"})
    warnings = controller.cli("status").stderr
    assert "the links of s2 are not watched, as Quench sends no probes" in warnings


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
def test_the_doctor_finds_a_bmv2_that_has_stopped(bench):
    bench.start()
    run("ip", "link", "set", "port3", "down")
    with contextlib.closing(tap("host1")) as sender:
        command = ["doctor", "--json", "--duration", "500ms"]
        with ThreadPoolExecutor() as pool:
            done = pool.submit(quench, *command, status=1)
            wait_for(
                lambda: sender.send(frame(ipv4(), destination=2)) and done.done(), "the doctor"
            )
    checks = {check["name"]: check for check in json.loads(done.result().stdout)["fabric"]}
    assert "s1 has stopped forwarding" in checks["forwarding"]["detail"]


def test_a_missing_port_a_low_mtu_and_a_host_without_a_carrier_are_reported(bench):
    bench.start()
    assert bench.status()["error"] == ""
    fabric = json.loads((path := bench.folder / "fabric.json").read_text())
    fabric["switches"][0]["ports"].append({"id": 4})
    path.write_text(json.dumps(fabric))
    assert "s1: it has no interface for port 4" in quench("fabric", "reload").stderr
    run("ip", "link", "set", "port2", "mtu", 1400)
    run("ip", "link", "set", "host3", "down")
    wait_for(lambda: bench.metrics().values("quench_link_up") == [1, 1, 0], "the lost carrier")
    assert bench.status()["error"] == (
        "it has no interface for port 4; "
        "the MTU of port 2 is as low as 1400 B, and `packet_size` is 1500 B"
    )
    assert "the link at s1:3 is down" in quench("status").stderr
    assert "h3 (down)" in quench("top", "--interval", "100ms").stdout
    bench.apply("ecn: {k: 5 pkt}")
