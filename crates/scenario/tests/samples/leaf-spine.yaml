# Every key of a leaf-spine, but for `rtts`.
version: 1
topology:
  kind: leaf-spine
  leaves: 3
  spines: 2
  hosts_per_leaf: 2
  rate: 100 Mb/s
  uplink_rate: 400 Mb/s
  rtt: 2 ms
  buffer: 12 ms
  packet_size: 1486 B
traffic:
  - {kind: udp, from: senders, to: receiver}
