"""Carries a link's frames between its two interfaces, through a namespace that all links share.

Each interface is one end of a veth pair, whose other end is a *plug* in that namespace. A link can
therefore be cut, delayed or moved while its interfaces stay up, and stay open in their switch.
"""

from itertools import count
from typing import ClassVar

from mininet.node import Node

from .daemon import Daemon, quench, run
from .errors import QuenchError
from .interfaces import disable_ipv6
from .shaping import Impairment

MAX_MTU = 9216


class Plug:
    """Creates the interface `name` on `node`, and the plug at its other end."""

    # Linux delays a veth's change of carrier by up to a second if both ends have the same index.
    _indexes: ClassVar["count[int]"] = count(1_000_000)
    _live: ClassVar[set["Plug"]] = set()
    namespace: ClassVar[Node]

    def __init__(self, node: Node, name: str, mac: str | None):
        if not Plug._live:
            Plug.namespace = Node("cables", inNamespace=True)
            disable_ipv6(Plug.namespace)
        Plug._live.add(self)
        index = next(self._indexes)
        self.name = f"plug{index}"
        plug = ["name", self.name, "index", str(index), "mtu", str(MAX_MTU)]
        peer = ["name", name, *(["address", mac] if mac else []), "netns", str(node.pid)]
        try:
            run(self.namespace, "ip", "link", "add", *plug, "type", "veth", "peer", *peer)
        except QuenchError as error:
            self._release()
            raise QuenchError(f"cannot make the interface {name} on {node}: {error}") from None

    def remove(self) -> None:
        """Deletes the plug and its interface, unless the interface has gone and taken the plug."""
        self.namespace.pexec(["ip", "link", "del", self.name])
        self._release()

    def _release(self) -> None:
        Plug._live.remove(self)
        if not Plug._live:
            self.namespace.terminate()


class Cable:
    """Joins two plugs. The kernel forwards their frames until they first need `quench wire`."""

    def __init__(self, name: str, plugs: tuple[Plug, Plug]):
        self._name = name
        self._ends = [plug.name for plug in plugs]
        self._impairments = [Impairment(), Impairment()]
        self._wire: Daemon | None = None
        self._is_connected = False
        near, far = self._ends
        redirect = "ingress u32 match u32 0 0 action mirred egress redirect dev"
        self._on_both("tc", "qdisc add dev {} ingress")
        _batch("tc", [f"filter add dev {a} {redirect} {b}" for a, b in ((near, far), (far, near))])

    def _on_both(self, program: str, command: str) -> None:
        _batch(program, [command.format(end) for end in self._ends])

    def set_connected(self, is_connected: bool) -> None:
        """Gives both interfaces a carrier, or takes it from them."""
        if is_connected and not self._is_connected:
            self._on_both("ip", "link set dev {} up")
        elif self._is_connected and not is_connected:
            # A plug is gone if a command has deleted its interface.
            for end in self._ends:
                Plug.namespace.pexec(["ip", "link", "set", "dev", end, "down"])
        self._is_connected = is_connected

    def impair(self, impairments: list[Impairment]) -> None:
        """Sets what happens to the frames that each of the two interfaces sends."""
        if impairments == self._impairments:
            return
        if not self._wire:
            # The wire loses every frame until the kernel has stopped, so none is forwarded twice.
            link = ",".join([*self._ends, "0s"])
            command = [quench(), "wire", link, "--loss", "100%", "--stdin"]
            self._wire = Daemon(f"the wire of {self._name}", Plug.namespace, command, pipes=True)
            self._wire.read_line()
            self._on_both("tc", "qdisc del dev {} ingress")
        for end, it in zip(self._ends, impairments, strict=True):
            change = f"{end},{it.delay_ns}ns,{it.jitter_ns}ns,{it.loss_percent:.9f}%"
            if (answer := self._wire.ask(change)) != "ok":
                raise QuenchError(f"{self._wire.name} answered {answer}", bad_input=False)
        self._impairments = impairments

    def unplug(self, kept: list[Plug]) -> None:
        """Stops forwarding, and leaves the plugs that are `kept` ready for another cable."""
        if kept:
            _batch("ip", [f"link set dev {plug.name} down" for plug in kept])
        if self._wire:
            self._wire.stop()
        elif kept:
            _batch("tc", [f"qdisc del dev {plug.name} ingress" for plug in kept])


def _batch(program: str, commands: list[str]) -> None:
    run(Plug.namespace, program, "-batch", "-", stdin="".join(f"{it}\n" for it in commands))
