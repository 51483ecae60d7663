# "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay", SYS-3.
# The paper's time unit is 25 ms, so its beta of 0.67 is 26.8 a second. Its increase of 1 B in each
# unit squared takes 0.04 marks a second to balance, which is 0.05% of a flow's 80 packets.
version: 1
topology: {kind: star, senders: 5, rate: 48.448 Mb/s, rtts: [50 ms, 100 ms, 150 ms, 200 ms, 250 ms], buffer: 10000 pkt}
policy:
  profiles:
    paper:
      ecn: {k: 19 pkt}
      virtual_queue: {capacity: 49.975%, buffer: 20 pkt}
      sender: {algorithm: proportionally-fair, gain: 26.8, weight: 0.04}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 80 ms}
tcp: {ack_every: 1, initial_window: 1 pkt, min_rto: 2 s}
duration: 400 s
warmup: 150 s
