# DCTCP holds the queue near K.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy: policies/dctcp.yaml
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
