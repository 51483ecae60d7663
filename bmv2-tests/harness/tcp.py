"""TCP connections between namespaces around a `Host`, and what the kernel gave them."""

import json
import socket
from dataclasses import dataclass
from pathlib import Path

from . import inside, run
from .frames import mac

HERE = "/proc/thread-self/ns/net"
# A new namespace starts with the machine's algorithm.
HOST_OWN = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
TCPI_OPT_ECN = 8


def ip(*commands, at=HERE):
    with inside(at):
        for command in commands:
            run("ip", *command.split())


def algorithm(end):
    return end.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0").decode()


def has_ecn(end):
    return bool(end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[5] & TCPI_OPT_ECN)


def state(end):
    return algorithm(end), has_ecn(end)


def given(host):
    """The kernel's name of the agent's sender."""
    return host.status()["congestion_control"]


@dataclass
class End:
    """Where one end of a connection is, and the algorithm that its program chooses, if any."""

    namespace: str
    address: str
    algorithm: str | None = None

    def open(self, host):
        with inside(self.namespace):
            opened = host.open(socket.AF_INET6 if ":" in self.address else socket.AF_INET)
        if self.algorithm:
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self.algorithm.encode())
        opened.bind((self.address, 0))
        return opened

    def listen(self, host):
        (listener := self.open(host)).listen()
        return listener


def connect_to(host, client, listener, address=None):
    """Gives the client's socket and the server's. The client dials `address`, if given."""
    own_address, port = listener.getsockname()[:2]
    (opened := client.open(host)).connect((address or own_address, port))
    return opened, host.keep(listener.accept()[0])


def connect(host, client, server, address=None):
    return connect_to(host, client, server.listen(host), address)


def both_ways(host, near, far):
    """The state of the near end in a connection that it opens, and in one that it accepts."""
    return [state(connect(host, near, far)[0]), state(connect(host, far, near)[1])]


def round_trips(ends, count, size=1):
    for source, sink in [ends, ends[::-1]] * count:
        source.sendall(bytes(size))
        left = size
        while left:
            left -= len(sink.recv(left))


def new_namespace(host):
    """Gives its path, and the process by which `ip link` can name it."""
    holder = host.run("unshare", "--net", "sh", "-c", "echo ready; exec sleep infinity")
    holder.printed("ready")
    return f"/proc/{holder.child.pid}/ns/net", holder.child.pid


def write_fabric(host, *peers):
    """The fabric has h1, and h2 and so on with the keys in `peers`."""
    hosts = [{"name": f"h{n}", "mac": mac(n)} | keys for n, keys in enumerate([{}, *peers], 1)]
    port = {"id": 1, "rate": "100 Mb/s", "peer": "h1"}
    switch = {"name": "s1", "address": "127.0.0.1:1", "target": "embedded", "ports": [port]}
    fabric = {"version": 1, "rtt": "2 ms", "switches": [switch], "hosts": hosts}
    (path := host.folder / "fabric.json").write_text(json.dumps(fabric))
    return path


def lead(host, policy, *peers):
    """Starts a controller for that fabric, and gives its address from any namespace."""
    files = ["--fabric", write_fabric(host, *peers), "--policy", host.policy(policy)]
    address = f"unix:{host.folder}/controller.sock"
    listeners = ["--listen", "127.0.0.1:9560", "--listen", address]
    host.lead(*files, *listeners)
    return address


def start(host, policy, *peers):
    lead(host, policy, *peers)
    (agent := host.agent()).printed("revision 1 is in force")
    return agent
