"""Scenarios with several switches, for the lab and for Mininet."""

import pytest

from .lab import scenario

BMV2_IN_FULL_RUNS = pytest.mark.parametrize(
    "target", ["embedded", pytest.param("bmv2", marks=pytest.mark.full)], indirect=True
)

LEAF_SPINE = (
    "{kind: leaf-spine, leaves: 2, spines: 2, hosts_per_leaf: 2, rate: 20 Mb/s,"
    " uplink_rate: 4 Mb/s, rtt: 2 ms, buffer: 50 pkt}"
)
PARKING_LOT = (
    "{kind: parking-lot, switches: 3, hosts_per_switch: 2, rate: 20 Mb/s, link_delay: 40 ms,"
    " buffer: 50 pkt}"
)

# A loop of switches whose bottleneck is `left/1:7`, with all that a file from elsewhere may have.
ODD_FABRIC = """
version: 1
rtt: 20 ms
packet_size: 1400 B
forwarding: %s
switches:
  - name: left/1
    address: left.invalid:9559
    target: bmv2
    thrift: left.invalid:9090
    tls: {ca: missing.pem}
    ports:
      - {id: 0, rate: 30 Mb/s, peer: controller}
      - {id: 2, peer: "-v6 höst"}
      - {id: 7, rate: 10 Mb/s, buffer: 50 pkt, peer: "a-switch-with-a-long-name:1"}
      - {id: 8, peer: "top:1"}
      - {id: 510, rate: 1 Gb/s}
  - name: a-switch-with-a-long-name
    address: right.invalid:9559
    target: embedded
    pipeline: external
    ports: [{id: 1}, {id: 2, peer: "top:2"}, {id: 3, rate: 40 Mb/s, peer: sink}]
  - {name: top, address: "top.invalid:1", target: embedded, ports: [{id: 1}, {id: 2}]}
  - {name: spare, address: "spare.invalid:1", target: embedded}
hosts:
  - {name: controller, mac: "02:00:00:00:00:01"}
  - {name: "-v6 höst", mac: "02:00:00:00:00:02", ip: "fd00:1::2"}
  - {name: sink, mac: "02:00:00:00:00:03", ip: [192.168.7.255, "fd00:2::3"]}
  - {name: loose, mac: "02:00:00:00:00:04"}
"""


def on_odd_fabric(folder, forwarding, **keys):
    (folder / "odd.yaml").write_text(ODD_FABRIC % forwarding)
    return scenario(folder, topology="{fabric: odd.yaml}", **keys)
