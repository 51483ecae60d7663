"""What a topology that is read from a file can say beyond Mininet's nodes and links."""

from typing import Any

from mininet.net import Mininet
from mininet.node import Node
from mininet.topo import Topo


class FileTopo(Topo):
    def __init__(self, *args: Any, **params: Any):
        # The keys of the fabric file that the nodes and links do not give.
        self.fabric: dict[str, Any] = {}
        # The policy that applies if the user gives none.
        self.policy: dict[str, Any] = {"version": 1}
        self.warnings: list[str] = []
        # Whether the hosts share no subnet, so that in a bridged fabric they need an on-link route.
        self.needs_routes = False
        super().__init__(*args, **params)

    def configure(self, net: Mininet) -> None:
        """Finishes the hosts of a network that was built from this topology."""
        for host in net.hosts:
            self.give_addresses(host)

    def give_addresses(self, host: Node) -> None:
        """Gives a host's first link the addresses that Mininet does not give it."""
