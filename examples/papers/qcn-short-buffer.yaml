# "Stability Analysis of QCN", Figure 15 and Table 1: one flow and a buffer of 100 packets. The paper
# gives no rate for the sender's link.
version: 1
topology: {kind: dumbbell, senders: 1, rate: 20 Gb/s, uplink_rate: 10 Gb/s, rtt: 120 us, buffer: 100 pkt}
policy:
  profiles:
    qcn:
      qcn: {qeq: 22 pkt, w: 2, sampling: 1%}
      reaction: {gd: 110/8064, byte_cycle: 150 KB, increase: 5 Mb/s}
    tcp: {sender: reno}
  apply: [{profile: qcn}]
traffic:
  - {kind: udp, from: senders, to: receiver}
tcp: {min_rto: 5 ms}
duration: 1.5 s
warmup: 500 ms
