# Four UDP senders at line rate. The receiver's agent turns marks into notifications.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy: policies/dcqcn.yaml
traffic:
  - {kind: udp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
