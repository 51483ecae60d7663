"""Switches that carry no traffic, and their controllers, for tests of the control plane."""

import contextlib
import itertools
import json
import signal
import socket

from . import BMV2, QUENCH, Metrics, Process, quench, run, switch_flags, wait_for
from .frames import mac
from .p4runtime import thresholds
from .stratum import Stratum

# The tests have a network namespace of their own, so these ports are free.
_ports = itertools.count(10_000)


def new_address():
    return f"127.0.0.1:{next(_ports)}"


def is_listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0


def ecn_policy(k):
    """Returns a policy that marks at `k` packets on every port."""
    return f"version: 1\nprofiles: {{p: {{ecn: {{k: {k} pkt}}}}}}\napply:\n- {{profile: p}}\n"


class Daemon:
    """A process that can be started again."""

    def __init__(self, log, *command):
        self.log, self.command = log, command
        self.start()

    def start(self):
        self.process = Process(self.log, *self.command)

    def stop(self):
        self.process.stop()

    def restart(self):
        self.stop()
        self.start()

    def signal(self, number):
        self.process.child.send_signal(number)

    @contextlib.contextmanager
    def paused(self):
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)


class Controller(Daemon):
    def __init__(self, log, fabric, *flags, within=()):
        self.address, self.metrics_address, self.client_flags = new_address(), new_address(), []
        listeners = ["--listen", self.address, "--metrics", self.metrics_address]
        super().__init__(log, *within, QUENCH, "controller", "--fabric", fabric, *listeners, *flags)

    def start(self):
        super().start()
        self.process.await_output("^metrics")

    def cli(self, *command, **options):
        """Runs a `quench` command against this controller."""
        return quench(*command, "--controller", self.address, *self.client_flags, **options)

    def json(self, *command, **options):
        return json.loads(self.cli(*command, "--json", **options).stdout)

    def apply(self, text, *flags, **options):
        (path := self.log.with_name("next.yaml")).write_text(text)
        return self.cli("policy", "apply", path, *flags, **options)

    def history(self):
        return self.json("policy", "history", "-n", 10_000)["revisions"]

    def devices(self):
        return {device["name"]: device for device in self.json("status", "--devices")["devices"]}

    def links(self):
        """Returns the state of each link that is not simply up, by its first end."""
        links = self.json("status", "--devices")["links"]["exceptions"]
        words = {(True, True): " drained in use", (True, False): " drained", (False, False): ""}
        words[False, True] = " in use"
        return {it["ends"][0]: it["state"] + words[it["drained"], it["in_use"]] for it in links}

    def await_links(self, links):
        wait_for(lambda: self.links() == links, f"the links to be {links or 'up'}")

    def switches(self):
        """Returns the revision that each switch holds."""
        return [d["revision"] for d in self.devices().values() if d["kind"] == "switch"]

    def await_switches(self, *revisions):
        wait_for(lambda: self.switches() == list(revisions), f"the switches to hold {revisions}")

    def metrics(self):
        return Metrics.of(f"http://{self.metrics_address}/metrics")

    def is_leader(self):
        return self.metrics().values("quench_controller_leader") == [1]


class Fleet:
    """Starts switches and controllers, keeps their fabric file, and stops them all on exit.

    Switch sN has ports 1 to 4, of which the last is faster, and host hN on port 1.
    """

    def __init__(self, folder, target="embedded"):
        self.folder, self.target = folder, target
        self.daemons, self.switches, self.switch_entries, self.stand_ins = [], [], [], []
        self.fabric = folder / "fabric.json"
        self.target_flags = switch_flags(target)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in [*reversed(self.daemons), *self.stand_ins]:
            daemon.stop()

    def run(self, name, *command):
        self.daemons.append(Daemon(self.folder / f"{name}.log", *command))
        return self.daemons[-1]

    def run_switch(self, name, *target_flags, interfaces=()):
        """Starts a switch, and returns its fabric entry. `interfaces` are written PORT@NAME."""
        address, thrift = new_address(), new_address()
        program = [BMV2] if self.target == "bmv2" else [QUENCH, "switch"]
        flags = ["--no-p4", "--device-id", 1, "--thrift-port", thrift.split(":")[1]]
        flags += [word for interface in interfaces for word in ("-i", interface)]
        flags += ["--", "--grpc-server-addr", address, *self.target_flags, *target_flags]
        self.switches.append(self.run(name, *program, *flags))
        own = {"name": name, "address": address, "device_id": 1, "target": self.target}
        return own | ({"thrift": thrift} if self.target == "bmv2" else {})

    def add_switch(self, *target_flags, **keys):
        self.describe_switch(self.run_switch(f"s{len(self.switches) + 1}", *target_flags), keys)

    def add_tofino(self, chip, **keys):
        """Adds a Tofino, and returns its Stratum, which has no pipeline yet."""
        self.stand_ins.append(stratum := Stratum(chip, new_address()))
        self.switches.append(stratum)
        own = {"name": f"s{len(self.switches)}", "address": stratum.address, "target": chip}
        self.describe_switch(own, keys)
        return stratum

    def describe_switch(self, own, keys):
        number = len(self.switches)
        ports = [{"id": port, "rate": "100 Mb/s", "buffer": "200 pkt"} for port in (1, 2, 3, 4)]
        ports[0]["peer"], ports[3]["rate"] = f"h{number}", "1 Gb/s"
        self.switch_entries.append(own | {"ports": ports} | keys)
        self.write_fabric()

    def write_fabric(self):
        numbers = [int(switch["name"][1:]) for switch in self.switch_entries]
        hosts = [{"name": f"h{number}", "mac": mac(number)} for number in numbers]
        fabric = {"version": 1, "rtt": "2 ms", "switches": self.switch_entries, "hosts": hosts}
        self.fabric.write_text(json.dumps(fabric, indent=1))

    def controller(self, *flags, **options):
        log = self.folder / f"controller{len(self.daemons)}.log"
        self.daemons.append(Controller(log, self.fabric, *flags, **options))
        return self.daemons[-1]

    @contextlib.contextmanager
    def agent(self, name, *flags):
        """Runs a real agent on a link that leads nowhere."""
        run("ip", "link", "add", name, "up", "type", "veth", "peer", "name", f"{name}-far")
        agent = self.run(name, QUENCH, "agent", "--name", name, "--interface", name, *flags)
        try:
            yield agent
        finally:
            agent.stop()
            run("ip", "link", "delete", name)

    def start(self, switches, *flags):
        """Starts that many switches and a controller, and returns it once they hold revision 1."""
        for _ in range(switches):
            self.add_switch()
        controller = self.controller("--state", self.folder / "state", *flags)
        controller.await_switches(*[1] * switches)
        return controller

    def thresholds(self):
        """Returns the values of K that each switch holds, read from the switch itself."""
        return [thresholds(switch["address"]) for switch in self.switch_entries]
