"""Topologies and helpers for the tests of the Mininet package."""

import json
import os
import re
import sys
from contextlib import contextmanager

from mininet.link import TCLink
from mininet.topo import Topo

from harness import ROOT, quench, run, wait_for
from quench_mininet import QuenchNet

FOLDER = ROOT / "deploy/mininet"


class Star(Topo):
    """Hosts h1 to h3 on the ports 1 to 3 of s1, at 20 Mb/s. `last` has the options of h3's link."""

    def build(self, every=None, **last):
        switch = self.addSwitch("s1")
        for name, options in (("h1", {}), ("h2", {}), ("h3", last)):
            options = {"cls": TCLink, "bw": 20} | (every or {}) | options
            self.addLink(switch, self.addHost(name), **options)


class LeafSpine(Topo):
    """h1 and h2 are on the leaf s3, and h3 and h4 on s4. Port N of a leaf leads to the spine sN."""

    def build(self):
        spines = [self.addSwitch(name) for name in ("s1", "s2")]
        for name, hosts in (("s3", ("h1", "h2")), ("s4", ("h3", "h4"))):
            leaf = self.addSwitch(name)
            for far in (*spines, *map(self.addHost, hosts)):
                self.addLink(leaf, far, bw=20)


@contextmanager
def started(topo, target="embedded", **options):
    net = QuenchNet(topo, target=target, **options)
    try:
        net.start()
        yield net
    finally:
        net.stop()


def at_prompt(folder, *arguments, typed="", status=0):
    """Runs `quench-mininet` on a file of commands, and returns all that it prints."""
    (commands := folder / "commands.txt").write_text(typed)
    with commands.open() as stdin:
        # Mininet keeps the prompt's history in the home folder.
        options = {"stdin": stdin, "status": status, "env": os.environ | {"HOME": str(folder)}}
        done = run(sys.executable, FOLDER / "run.py", *arguments, **options)
    return done.stdout + done.stderr


def topo_file(folder, *lines):
    """Writes a topology whose `build` has these lines, the first of which is line 6."""
    head = "from mininet.link import *\nfrom mininet.node import *\nfrom mininet.topo import Topo\n"
    body = "".join(f"        {line}\n" for line in lines)
    text = f"{head}class T(Topo):\n    def build(self):\n{body}topos = {{'t': T}}\n"
    (path := folder / "topo.py").write_text(text)
    return path


def ping(host, address):
    """Returns the TTL of an answer, and the least round trip in ms."""
    shown = host.pexec(["ping", "-c", "3", "-i", "0.05", "-w", "20", address])[0]
    return int(re.search(r"ttl=(\d+)", shown)[1]), float(re.search(r"= ([\d.]+)/", shown)[1])


def round_trips(host, far, count, *flags):
    """Sends `count` pings, and returns the round trip in ms of each that is answered."""
    command = ["ping", "-n", "-c", str(count), "-i", "0.01", "-W", "1", *flags, far.IP()]
    return [float(time) for time in re.findall(r"time=([\d.]+)", host.pexec(command)[0])]


def reaches(host, far):
    return bool(round_trips(host, far, 1))


def status(net):
    return json.loads(quench("status", "--json", "--controller", net.controller_address).stdout)


def fabric(net):
    return json.loads((net.folder / "fabric.json").read_text())


@contextmanager
def running(host, *command):
    process = host.popen([*map(str, command)], text=True)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


@contextmanager
def iperf(host, far, *flags, port=5201):
    """Runs iperf3 from `host` to `far`, and yields its client."""
    with running(far, "iperf3", "--server", "--port", port):
        wait_for(lambda: f":{port}" in far.pexec("ss -tln")[0], "iperf3")
        with running(host, "iperf3", "--json", "-c", far.IP(), "--port", port, *flags) as client:
            yield client


def received_mbps(client):
    return json.loads(client.stdout.read())["end"]["sum_received"]["bits_per_second"] / 1e6
