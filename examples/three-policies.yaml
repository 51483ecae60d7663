# The same four flows under tail drop, then DCTCP, and then QCN. The README has its plot.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
changes:
  - {at: 5 s, policy: policies/dctcp.yaml}
  - {at: 10 s, policy: policies/qcn.yaml}
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 15 s
