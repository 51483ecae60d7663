"""TCP connections between namespaces around a `Host`, and the algorithms that they get."""

import json
import socket
from dataclasses import dataclass
from pathlib import Path

from . import in_netns, run
from .frames import mac

HERE = "/proc/thread-self/ns/net"
# A new namespace starts with the machine's algorithm.
DEFAULT_ALGORITHM = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
TCPI_OPT_ECN = 8


def ip(*commands, at=HERE):
    with in_netns(at):
        for command in commands:
            run("ip", *command.split())


def algorithm(end):
    return end.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0").decode()


def has_ecn(end):
    return bool(end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[5] & TCPI_OPT_ECN)


def state(end):
    return algorithm(end), has_ecn(end)


def agent_algorithm(host):
    """Returns the name under which the agent's sender is registered in the kernel."""
    return host.status()["congestion_control"]


@dataclass
class End:
    """Where one end of a connection is, and the algorithm that its program chooses, if any."""

    namespace: str
    address: str
    algorithm: str | None = None

    def open(self, host):
        with in_netns(self.namespace):
            opened = host.open(socket.AF_INET6 if ":" in self.address else socket.AF_INET)
        if self.algorithm:
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self.algorithm.encode())
        opened.bind((self.address, 0))
        return opened

    def listen(self, host):
        (listener := self.open(host)).listen()
        return listener


def connect_to(host, client, listener, address=None):
    """Returns the client's socket and the server's. The client dials `address`, if given."""
    own_address, port = listener.getsockname()[:2]
    (opened := client.open(host)).connect((address or own_address, port))
    return opened, host.keep(listener.accept()[0])


def connect(host, client, server, address=None):
    return connect_to(host, client, server.listen(host), address)


def both_ways(host, near, far):
    """Returns the near end's state in a connection that it opens, and in one that it accepts."""
    return [state(connect(host, near, far)[0]), state(connect(host, far, near)[1])]


def round_trips(ends, count, size=1):
    for source, sink in [ends, ends[::-1]] * count:
        source.sendall(bytes(size))
        left = size
        while left:
            left -= len(sink.recv(left))


def new_namespace(host):
    """Returns a new namespace's path, and the process id by which `ip link` can name it."""
    holder = host.run("unshare", "--net", "sh", "-c", "echo ready; exec sleep infinity")
    holder.await_output("ready")
    return f"/proc/{holder.child.pid}/ns/net", holder.child.pid


def write_fabric(host, *peers):
    """Writes a fabric with the host h1, and then h2 and so on with the keys in `peers`."""
    hosts = [{"name": f"h{n}", "mac": mac(n)} | keys for n, keys in enumerate([{}, *peers], 1)]
    port = {"id": 1, "rate": "100 Mb/s", "peer": "h1"}
    switch = {"name": "s1", "address": "127.0.0.1:1", "target": "embedded", "ports": [port]}
    fabric = {"version": 1, "rtt": "2 ms", "switches": [switch], "hosts": hosts}
    (path := host.folder / "fabric.json").write_text(json.dumps(fabric))
    return path


def start_controller(host, policy, *peers):
    """Starts a controller for that fabric, and returns an address that any namespace reaches."""
    files = ["--fabric", write_fabric(host, *peers), "--policy", host.policy(policy)]
    address = f"unix:{host.folder}/controller.sock"
    listeners = ["--listen", "127.0.0.1:9560", "--listen", address]
    host.start_controller(*files, *listeners)
    return address


def start(host, policy, *peers):
    start_controller(host, policy, *peers)
    (agent := host.agent()).await_output("revision 1 is in force")
    return agent
