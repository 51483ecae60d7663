# Four FAST flows hold the queue near 4 alpha, with no marks and no drops.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy: policies/fast.yaml
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
