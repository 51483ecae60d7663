"""The switches of a fabric, cabled as it says, with their controller."""

import json

from . import run
from .bench import add_veth_pair, tap
from .fleet import Fleet


class Network(Fleet):
    """Port N of switch S is the interface S-N. A host's interface has the host's name."""

    def __init__(self, folder, target):
        super().__init__(folder, target)
        self.cables, self.taps = [], {}

    def __exit__(self, *_):
        super().__exit__()
        for raw in self.taps.values():
            raw.close()
        for end in self.cables:
            # A veth that led into a namespace may have gone with that namespace.
            run("ip", "link", "delete", end, status=None)
        for daemon in self.daemons:
            print(daemon.log.name, daemon.log.read_text()[-2000:], sep="\n")

    def build(self, fabric):
        """Cables and starts the switches, and adds their addresses to `fabric`.

        The fabric must name each link at one end only.
        """
        for switch in fabric["switches"]:
            for port in filter(lambda port: "peer" in port, switch["ports"]):
                self.cables.append(f"{switch['name']}-{port['id']}")
                add_veth_pair(self.cables[-1], port["peer"].replace(":", "-"))
        for switch in fabric["switches"]:
            name = switch["name"]
            interfaces = [f"{port['id']}@{name}-{port['id']}" for port in switch["ports"]]
            switch |= self.run_switch(name, interfaces=interfaces)

    def start_controller(self, fabric):
        """Starts a controller, and returns it once the switches hold its first revision."""
        self.describe(fabric)
        controller = self.controller()
        controller.await_switches(*[1] * len(fabric["switches"]))
        return controller

    def describe(self, fabric):
        self.fabric.write_text(json.dumps(fabric, indent=1))

    def at(self, interface):
        """Returns a raw socket on `interface`, which misses what arrived before the first call."""
        if interface not in self.taps:
            self.taps[interface] = tap(interface)
        return self.taps[interface]
