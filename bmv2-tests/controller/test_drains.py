"""`quench fabric drain` and `undrain`."""

import json

import pytest

from harness import wait_for
from harness.etcd import Etcd, await_leader
from harness.leaf_spine import FORWARDING, Traffic, leaf_spine, start
from harness.network import Network, losing
from harness.topologies import BMV2_IN_FULL_RUNS


@pytest.fixture
def network(target, tmp_path):
    with Network(tmp_path, target) as network:
        yield network


def without_cables(fleet):
    """Starts the switches of a leaf-spine. They have no CPU port, so no link is found dead."""
    fabric, fleet.target_flags = leaf_spine(), []
    for switch in fabric["switches"]:
        switch |= fleet.run_switch(switch["name"])
    fleet.fabric.write_text(json.dumps(fabric))
    return fabric


def out_of_use(controller):
    return [end for end, state in controller.links().items() if state.endswith("drained")]


@BMV2_IN_FULL_RUNS
@FORWARDING
def test_a_drain_and_its_end_lose_no_packet(network, forwarding):
    controller = start(network, fabric := leaf_spine(forwarding))
    with Traffic(network, fabric) as traffic:
        for target in ("spine1", "leaf1:8"):
            assert controller.cli("fabric", "drain", target).stdout == f"{target} is drained.\n"
            assert not traffic.crosses("spine1-1")
            assert not traffic.crosses("leaf1-8")
            controller.cli("fabric", "undrain", target)
            assert traffic.crosses("spine1-1")
        assert traffic.lost() == []


@pytest.mark.full
def test_a_drained_spine_carries_the_traffic_that_has_no_other_path(network):
    controller = start(network, fabric := leaf_spine())
    controller.cli("fabric", "drain", "spine1")
    with Traffic(network, fabric) as traffic, losing("leaf1-9"):
        wait_for(lambda: controller.links()["leaf1:8"] == "up drained in use", "the last resort")
        assert traffic.crosses("spine1-1")


def test_a_drain_that_would_cut_hosts_off_is_refused(fleet):
    without_cables(fleet)
    controller = fleet.controller()
    controller.await_switches(*[1] * 5)
    controller.cli("fabric", "drain", "leaf1:8")
    for target, why in [
        ("leaf2", "it would cut off h2"),
        ("leaf2:1", "it would cut off h2, whose addresses have no other link"),
        ("spine2:1", "would be their only working path"),
        ("spine2", "would be their only working path"),
        ("spnie1", "the fabric has no switch `spnie1`"),
        ("spine1:7", "spine1 has no port `7`; it has ports 1-3"),
    ]:
        refusal = controller.cli("fabric", "drain", target, status=None)
        assert refusal.returncode != 0
        assert why in refusal.stderr
    assert out_of_use(controller) == ["leaf1:8"]
    assert controller.json("fabric", "undrain", "spine1:1")["changed"]
    assert not controller.json("fabric", "undrain", "spine1:1")["changed"]
    assert out_of_use(controller) == []


def test_a_drain_waits_for_a_switch_that_must_move_and_not_for_the_drained_one(fleet):
    without_cables(fleet)
    controller = fleet.controller()
    controller.await_switches(*[1] * 5)
    for switch in (fleet.switches[0], fleet.switches[3]):
        switch.stop()
    controller.await_switches(0, 1, 1, 0, 1)
    waiting = controller.cli("fabric", "drain", "spine1", "--timeout", "300ms", status=1)
    assert "waits for leaf1, which the controller cannot reach" in waiting.stderr
    fleet.switches[0].start()
    assert controller.cli("fabric", "drain", "spine1").stdout == "spine1 was already drained.\n"


@pytest.mark.parametrize("store", ["sqlite", "etcd"])
def test_a_drain_outlasts_its_controller_and_a_reload(fleet, store):
    fabric = without_cables(fleet)
    flags = ["--etcd", Etcd(fleet).addresses[0]] if store == "etcd" else []
    first = await_leader([fleet.controller(*flags)])
    first.cli("fabric", "drain", "spine1", "-m", "New fans")
    second = fleet.controller(*flags)
    first.stop()
    await_leader([second])
    fleet.fabric.write_text(json.dumps(fabric | {"rtt": "1 ms"}))
    second.cli("fabric", "reload")
    assert out_of_use(second) == ["leaf1:8", "leaf2:8", "leaf3:8"]
    assert "New fans" in second.cli("status").stdout


def test_a_switch_that_has_lost_its_routes_gets_no_traffic_after_a_restart_or_a_reload(fleet):
    fabric = without_cables(fleet)
    controller = fleet.controller("--state", fleet.folder / "state")
    controller.await_switches(*[1] * 5)
    controller.cli("fabric", "drain", "spine1")
    (spine := fleet.switches[3]).stop()
    controller.await_switches(1, 1, 1, 0, 1)

    def waits_for_the_spine():
        shown = controller.cli("fabric", "undrain", "spine1", "--timeout", "300ms", status=1)
        return "waits for spine1" in shown.stderr

    assert waits_for_the_spine()
    controller.restart()
    controller.await_switches(1, 1, 1, 0, 1)
    assert waits_for_the_spine()
    fleet.fabric.write_text(json.dumps(fabric | {"rtt": "1 ms"}))
    controller.cli("fabric", "reload", "--timeout", "300ms", status=1)
    wait_for(waits_for_the_spine, "the return to wait again")
    spine.start()
    controller.cli("fabric", "undrain", "spine1")


def test_a_drain_is_refused_if_a_program_of_your_own_would_have_to_follow_it(fleet):
    fabric = without_cables(fleet)
    fabric["switches"][2]["pipeline"] = "external"
    fleet.fabric.write_text(json.dumps(fabric))
    refusal = await_leader([fleet.controller()]).cli("fabric", "drain", "leaf1:8", status=None)
    assert "leaf3 has `pipeline: external`" in refusal.stderr
