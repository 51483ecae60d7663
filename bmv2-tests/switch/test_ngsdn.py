"""finsy's example `ngsdn`, unchanged, routes IPv6 over four embedded switches."""

import contextlib
import json
import os
import subprocess
import sysconfig
from pathlib import Path

import pytest

from harness import QUENCH, ROOT, Process, fetch, run, wait_for
from harness.bench import add_veth_pair

pytestmark = pytest.mark.full

# The example's topology, as the far end of each switch's ports from port 1 on.
PEERS = {
    "leaf1": ["spine1", "spine2", "h1a", "h1b", "h1c", "h2"],
    "leaf2": ["spine1", "spine2", "h3", "h4"],
    "spine1": ["leaf1", "leaf2"],
    "spine2": ["leaf1", "leaf2"],
}
# The hosts that take part, with their leaves, the ends of their MAC addresses, and their addresses.
HOSTS = {"h1a": ("leaf1", "1a", "2001:1:1::", "a"), "h3": ("leaf2", "30", "2001:2:3::", "1")}


def interface(node, peer):
    """Names a node's interface toward `peer` as Mininet does, which the example relies on."""
    return f"{node}-eth{PEERS[node].index(peer) + 1 if node in PEERS else 0}"


def start_host(stack, folder, name):
    """Moves a host's interface to a namespace, and returns the prefix that runs a command there."""
    leaf, mac, network, own = HOSTS[name]
    holder = Process(
        folder / f"{name}.log", "unshare", "--net", "sh", "-c", "echo up; exec sleep 99"
    )
    stack.callback(holder.stop)
    holder.await_output("up")
    inside, link = ["nsenter", "--net", "--target", holder.child.pid], interface(name, leaf)
    run("ip", "link", "set", link, "address", f"00:00:00:00:00:{mac}", "netns", holder.child.pid)
    run(*inside, "sysctl", f"net.ipv6.conf.{link}.disable_ipv6=0")
    run(*inside, "ip", "link", "set", link, "up")
    run(*inside, "ip", "address", "add", f"{network}{own}/64", "dev", link, "nodad")
    run(*inside, "ip", "-6", "route", "add", "default", "via", f"{network}ff")
    return inside


@pytest.mark.parametrize("uses_groups", ["", "yes"], ids=["one-shot", "members-and-groups"])
def test_two_hosts_reach_each_other_through_both_spines(tmp_path, uses_groups):
    if "FINSY" not in os.environ:
        pytest.skip("this needs a checkout of byllyfish/finsy in FINSY")
    with contextlib.ExitStack() as stack:
        for leaf in ("leaf1", "leaf2"):
            for peer in PEERS[leaf]:
                add_veth_pair(interface(leaf, peer), interface(peer, leaf))
                stack.callback(run, "ip", "link", "delete", interface(leaf, peer), status=None)
        hosts = {name: start_host(stack, tmp_path, name) for name in HOSTS}
        for number, (name, peers) in enumerate(PEERS.items(), start=50001):
            flags = [f"--interface={port}@{name}-eth{port}" for port in range(1, len(peers) + 1)]
            flags += ["--", "--cpu-port", 255, "--grpc-server-addr", f"127.0.0.1:{number}"]
            switch = Process(tmp_path / name, QUENCH, "switch", "--no-p4", "--device-id", 1, *flags)
            stack.callback(switch.stop)
            switch.await_output("p4runtime")
        # The example also needs prometheus_client, which these tests have and finsy lacks.
        library = Path(sysconfig.get_path("purelib")) / "prometheus_client"
        (tmp_path / library.name).symlink_to(library)
        paths = f"{Path(os.environ['FINSY']) / 'examples/ngsdn'}:{tmp_path}"
        environment = os.environ | {"PYTHONPATH": paths, "NGSDN_USE_ACTIONPROFILE": uses_groups}
        command = [ROOT / ".venv/finsy/bin/python", "-B", "-m", "ngsdn"]
        runs = []

        def keep_running():
            """Starts the example anew if it has ended.

            It inserts an entry twice, and ends, if a neighbor's LLDP frame overtakes its own start.
            """
            if not runs or runs[-1].poll() is not None:
                example = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE)
                runs.append(stack.enter_context(example))
                stack.callback(example.kill)

        def ping(host, other, *flags, status=None):
            address = "".join(HOSTS[other][2:])
            return run(
                *hosts[host], "ping", "-c1", "-W1", *flags, address, status=status
            ).returncode

        def sent_to(spine):
            shown = run("ip", "-json", "-stats", "link", "show", interface("leaf1", spine)).stdout
            return json.loads(shown)[0]["stats64"]["tx"]["bytes"]

        def hosts_answer():
            """The example learns of a host from its first packet."""
            keep_running()
            return [ping("h3", "h1a"), ping("h1a", "h3")] == [0, 0]

        wait_for(hosts_answer, "the first answers")
        for label in range(1, 17):
            ping("h1a", "h3", "-F", label, "-s", 1400, status=0)
        assert all(sent_to(spine) > 4 * 1400 for spine in ("spine1", "spine2"))
        wait_for(lambda: "in_pkts" in fetch("http://127.0.0.1:9091"), "its counters from gNMI")
        assert runs[-1].poll() is None
