"""A link with a rate, a buffer and a delay, and no qdisc on a switch's port."""

import re
from typing import Any

from mininet.link import Link
from mininet.node import Node
from mininet.util import makeIntfPair

from .daemon import Daemon, QuenchError, disable_ipv6, disable_offloads, quench, run

NANOSECONDS = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "s": 10**9}
UNSUPPORTED = ("loss", "jitter", "enable_ecn", "enable_red")


def nanoseconds(delay: object) -> int:
    found = re.fullmatch(r"\s*(\d*\.?\d+)\s*(\w+)\s*", str(delay))
    if not found or found[2] not in NANOSECONDS:
        raise QuenchError(f"the delay {delay!r} needs a unit; write one such as '1 ms'")
    return round(float(found[1]) * NANOSECONDS[found[2]])


class QuenchLink(Link):
    """`rate` and `buffer` are those of the switch's queue, and `delay` is each way.

    TCLink's `bw` (in Mb/s) and `max_queue_size` (in packets) are read too.
    """

    def __init__(
        self,
        node1: Node,
        node2: Node,
        rate: str | None = None,
        buffer: str | None = None,
        delay: str | None = None,
        bw: float | None = None,
        max_queue_size: int | None = None,
        **params: Any,
    ):
        self.rate = rate or (f"{bw} Mb/s" if bw else None)
        self.buffer = buffer or (f"{max_queue_size} pkt" if max_queue_size else None)
        self.delay_ns = nanoseconds(delay) if delay else 0
        self.delay_node: Node | None = None
        self.daemon: Daemon | None = None
        for option in UNSUPPORTED:
            if params.get(option):
                raise QuenchError(f"the link {node1}-{node2} has `{option}`; remove it")
        super().__init__(node1, node2, **params)

    def makeIntfPair(
        self, name1: str, name2: str, addr1: str, addr2: str, node1: Node, node2: Node, **_: Any
    ) -> None:
        if not self.delay_ns:
            makeIntfPair(name1, name2, addr1, addr2, node1, node2, deleteIntfs=False)
            return
        self.delay_node = Node(f"{name1}-cable", inNamespace=True)
        disable_ipv6(self.delay_node)
        for end, name, address, node in (("a", name1, addr1, node1), ("b", name2, addr2, node2)):
            peer = ["peer", "name", end, "netns", str(self.delay_node.pid)]
            run(node, "ip", "link", "add", "name", name, "address", address, "type", "veth", *peer)
            disable_offloads(self.delay_node, end)
            run(self.delay_node, "ip", "link", "set", "dev", end, "mtu", "9216", "up")
        command = [quench(), "wire", f"a,b,{self.delay_ns}ns"]
        self.daemon = Daemon(self.delay_node.name, self.delay_node, command, pipe_stdout=True)
        self.daemon.read_line()

    def far_end(self, node: Node) -> Any:
        """The interface at the end that is not `node`'s."""
        return self.intf2 if self.intf1.node is node else self.intf1

    def stop(self) -> None:
        super().stop()
        if self.daemon:
            self.daemon.stop()
        if self.delay_node:
            self.delay_node.terminate()
