# Two near senders and two far ones share a port.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtts: [1 ms, 1 ms, 4 ms, 4 ms], buffer: 200 pkt}
policy: policies/dctcp-rtt-fair.yaml
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
