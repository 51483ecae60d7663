"""The Tofino program's probes, in its v1model wrapper behind the tests' Stratum."""

import contextlib
import sys
import time
from functools import partial

import pytest

from harness import ROOT, wait_for
from harness.bench import pending_frames, tap
from harness.fleet import new_address
from harness.frames import mac, octets
from harness.leaf_spine import Traffic, datagram, leaf_spine
from harness.network import Network, losing
from harness.p4runtime import Client
from harness.stratum_config import device_config

pytestmark = pytest.mark.full


def put_behind_stratum(network, switch, chip):
    # The relay expects a switch that has a program.
    with Client(address=switch["address"]) as client:
        assert client.arbitration_status() == 0
        client.push()
    relay = ["env", "-C", ROOT / "bmv2-tests", sys.executable, "-m", "harness.stratum_relay"]
    address = new_address()
    relayed = network.run(switch["name"] + "-stratum", *relay, chip, address, switch["address"])
    relayed.process.await_output("^serving")
    (config := network.folder / f"{chip}.bin").write_bytes(device_config(chip))
    switch.pop("thrift", None)
    switch |= {"target": chip, "address": address, "device_config": str(config)}


def test_traffic_goes_round_a_tofinos_dead_link(target, tmp_path):
    """leaf1 and spine1 are Tofinos, so leaf1:8 has one at both ends, and leaf2:8 at one."""
    with Network(tmp_path, target) as network:
        network.build(fabric := leaf_spine())
        put_behind_stratum(network, fabric["switches"][0], "tofino")
        put_behind_stratum(network, fabric["switches"][3], "tofino2")
        controller = network.start_controller(fabric)
        controller.await_links({})
        with Traffic(network, fabric) as traffic:
            for leaf, sender in [(1, "spine1-1"), (2, "leaf2-8")]:
                wait_for(partial(traffic.crosses, f"spine1-{leaf}"), "traffic on the link")
                before = set(traffic.lost())
                with losing(sender):
                    began = time.monotonic()
                    controller.await_links({f"leaf{leaf}:8": "down"})
                    lost = sorted(set(traffic.lost()) - before)
                    assert all(leaf in pair for _, pair in lost)
                    print(f" resumed in {lost[-1][0] - began:.2f} s ")
                controller.await_links({})

        # A host's probe that names an uplink never leaves through it.
        with contextlib.closing(tap("spine1-1")) as uplink:
            receiver = network.at("h2")
            for kind in range(3):
                to = bytes([0x03, 0x51, 0x43, 0x48, kind << 4, 8])
                network.at("h1").send((to + octets(mac(1)) + b"\x88\xb6").ljust(60, b"\0"))
            network.at("h1").send(last := datagram(fabric, 1, 2, 1, b"the end".ljust(32)))
            wait_for(lambda: any(last[-32:] in one for one in pending_frames(receiver)), "the end")
            assert not [one for one in pending_frames(uplink) if one[6:12] == octets(mac(1))]
