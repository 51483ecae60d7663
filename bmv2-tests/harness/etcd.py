"""An etcd cluster, and a TCP proxy with which a test can cut a controller off from it."""

import contextlib
import shutil
import socket
import threading

from . import run, wait_for
from .fleet import new_address


class Etcd:
    def __init__(self, fleet, size=1, *flags, scheme="http"):
        self.addresses = [new_address() for _ in range(size)]
        peers = [f"http://{new_address()}" for _ in range(size)]
        cluster = ",".join(f"m{number}={peer}" for number, peer in enumerate(peers))
        self.members = []
        for number, (address, peer) in enumerate(zip(self.addresses, peers, strict=True)):
            options = {
                "name": f"m{number}",
                "data-dir": fleet.folder / f"etcd{number}",
                "listen-client-urls": f"{scheme}://{address}",
                "advertise-client-urls": f"{scheme}://{address}",
                "listen-peer-urls": peer,
                "initial-advertise-peer-urls": peer,
                "initial-cluster": cluster,
            }
            words = [f"--{name}={value}" for name, value in options.items()]
            self.members.append(fleet.run(f"etcd{number}", "etcd", *words, *flags))
        for member in self.members:
            member.process.await_output("ready to serve client requests")

    def restore(self, snapshot):
        """Restarts a cluster of one member from a snapshot."""
        (member,) = self.members
        member.stop()
        flags = dict(str(word).split("=", 1) for word in member.command[1:])
        shutil.rmtree(flags["--data-dir"])
        kept = ("--name", "--data-dir", "--initial-cluster", "--initial-advertise-peer-urls")
        self.ctl("snapshot", "restore", snapshot, *(f"{name}={flags[name]}" for name in kept))
        member.start()
        member.process.await_output("ready to serve client requests")

    def ctl(self, *command):
        return run("etcdctl", "--endpoints", self.addresses[0], *command).stdout


class TcpProxy:
    """Forwards TCP to `address`. While it is cut, bytes wait, as in a network that is down."""

    def __init__(self, address):
        self.address, self.connected = new_address(), threading.Event()
        self.connected.set()
        self.far = ("127.0.0.1", int(address.split(":")[1]))
        self.server = socket.create_server(("127.0.0.1", int(self.address.split(":")[1])))
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            near = self.server.accept()[0]
            with contextlib.suppress(OSError):
                far = socket.create_connection(self.far)
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, sink):
        with contextlib.suppress(OSError):
            while (data := source.recv(65536)) and self.connected.wait():
                sink.sendall(data)
            self.connected.wait()
            sink.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def cut(self):
        self.connected.clear()
        try:
            yield
        finally:
            self.connected.set()


def await_leader(controllers):
    """Waits until one of the controllers is the leader, and returns it."""
    return wait_for(lambda: next((one for one in controllers if one.is_leader()), None), "a leader")
