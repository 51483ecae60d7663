# QCN slows h1's flow into the congested port. Its flow into the free port gets the rest of its link.
version: 1
topology: {fabric: fabrics/two-ports.yaml}
policy: policies/qcn.yaml
traffic:
  - {kind: udp, from: h1, to: free}
  - {kind: udp, from: [h1, h2], to: slow}
duration: 20 s
warmup: 6 s
