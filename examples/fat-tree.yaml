# 1,024 hosts at half load, under DCTCP. It is for `quench sim`, and takes a minute: try --set topology.k=4.
version: 1
topology: {kind: fat-tree, k: 16, rate: 100 Gb/s, link_delay: 1 us, buffer: 1 MB}
policy:
  profiles:
    short-queues: {ecn: {k: 65 pkt}, sender: dctcp}
  apply: [{profile: short-queues}]
workloads:
  - {sizes: workloads/web-search.txt, load: 50%}
tcp: {min_rto: 1 ms}
duration: 10 ms
