# "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay", SYS-2.
# A packet that finds 5 others at the port is marked. For an M/M/1 queue that has the probability
# load^5, which is 1.95% at 80 packets a second for each flow. The paper gives no exponent, and 5 fits
# its bound.
version: 1
topology: {kind: star, senders: 5, rate: 53.2 Mb/s, rtts: [50 ms, 100 ms, 150 ms, 200 ms, 250 ms], buffer: 10000 pkt}
policy:
  profiles:
    paper: {ecn: {k: 3 pkt}, sender: {algorithm: tcp-like, gain: 2/3, weight: 3/2}}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 80 ms}
tcp: {ack_every: 1, initial_window: 1 pkt, min_rto: 2 s}
duration: 45 s
warmup: 20 s
