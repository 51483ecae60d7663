# QCN holds the queue near Qeq under unmodified CUBIC.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy: policies/qcn.yaml
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
