# "Stability Analysis of QCN", the baseline. The paper's gain is 1/128 for each packet of feedback, and
# a notification's 63 steps stand for 110 packets.
version: 1
topology: {kind: star, senders: 10, rate: 10 Gb/s, rtt: 50 us, buffer: 100 pkt}
policy:
  profiles:
    paper:
      qcn: {qeq: 22 pkt, w: 2, sampling: 1%}
      reaction: {algorithm: qcn, gd: 110/8064, byte_cycle: 150 KB, increase: 5 Mb/s}
  apply: [{profile: paper}]
traffic:
  - {kind: udp, from: senders, to: receiver}
duration: 500 ms
warmup: 300 ms
