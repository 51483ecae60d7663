"""What the controller keeps for each agent."""

import contextlib
import json
import re
from pathlib import Path

from harness.api import Agent

SWITCHES, HOSTS = 1000, 150


def resident_bytes(daemon):
    status = Path(f"/proc/{daemon.process.child.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) * 1024


def test_the_list_of_switches_is_not_kept_for_each_agent(fleet):
    names = [f"s{number}".ljust(64, "x") for number in range(SWITCHES)]
    common = {"address": "127.0.0.1:1", "target": "embedded", "ports": [{"id": 1}]}
    switches = [{"name": name, "device_id": at} | common for at, name in enumerate(names)]
    hosts = [{"name": f"h{n}", "mac": f"02:00:00:00:00:{n:02x}"} for n in range(HOSTS)]
    fabric = {"version": 1, "rtt": "2 ms", "switches": switches, "hosts": hosts}
    fleet.fabric.write_text(json.dumps(fabric))
    # A controller with no policy would send no list of switches.
    (policy := fleet.folder / "policy.yaml").write_text("version: 1")
    controller, sizes = fleet.controller("--policy", policy), []
    with contextlib.ExitStack() as agents:
        for host in hosts:
            settings = agents.enter_context(Agent(controller.address, host["name"])).confirm()
            assert settings.switch_names.split() == names
            sizes.append(resident_bytes(controller))
    # The first agents also pay for the controller's own start.
    each = (sizes[-1] - sizes[-101]) / 100
    assert each < SWITCHES * (8 + 64 + 1), "an address, a name and a line end for each switch"
