# "An Accurate Link Model and Its Application to Stability Analysis of FAST TCP", Example 5.
# The link sends 10,000 frames a second. The paper shows the queue after its transients, and near the
# critical gain an oscillation takes some 500 s to build up.
version: 1
topology:
  {kind: dumbbell, senders: 2, receivers: 1, rate: 10 Gb/s, uplink_rate: 83.2 Mb/s, rtts: [400 ms, 700 ms],
   buffer: 20000 pkt, packet_size: 1026 B}
traffic:
  - {kind: tcp, from: senders, to: receiver, sender: {algorithm: fast, gamma: 1.23, alpha: 50 pkt}}
tcp: {ack_every: 1, min_rto: 2 s, fast_span: 10%}
duration: 800 s
warmup: 600 s
