# UDP incast across a routed fabric: the four hosts of two leaves each offer the whole link.
version: 1
topology:
  {kind: leaf-spine, leaves: 3, spines: 2, hosts_per_leaf: 2, rate: 50 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy: policies/qcn.yaml
traffic:
  - {kind: udp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
