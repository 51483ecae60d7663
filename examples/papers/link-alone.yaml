# "An Accurate Link Model and Its Application to Stability Analysis of FAST TCP", Example 1.
# One of 20 fixed windows rises by a tenth, to a whole packet. A frame has 1040 B.
version: 1
topology:
  {kind: dumbbell, senders: 3, receivers: 1, rate: 10 Gb/s, uplink_rate: 100 Mb/s, rtts: [200 ms, 200 ms, 200 ms],
   buffer: 10000 pkt, packet_size: 1026 B}
traffic:
  - {kind: tcp, from: h1, to: receiver, sender: {algorithm: fixed, window: 125 pkt}, steps: [{at: 10 s, window: 138 pkt}]}
  - {kind: tcp, from: h2, to: receiver, sender: {algorithm: fixed, window: 125 pkt}, count: 19}
tcp: {ack_every: 1, min_rto: 2 s}
duration: 15 s
