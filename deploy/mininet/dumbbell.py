"""An example topology: senders on one switch reach `sink` over a slower link to a second."""

from mininet.topo import Topo


class Dumbbell(Topo):
    def build(self, senders: int = 2) -> None:
        left, right = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(left, right, rate="50 Mb/s", buffer="200 pkt", delay="1 ms")
        for number in range(1, senders + 1):
            self.addLink(self.addHost(f"h{number}"), left, rate="100 Mb/s")
        self.addLink(self.addHost("sink"), right, rate="100 Mb/s")


topos = {"dumbbell": Dumbbell}
