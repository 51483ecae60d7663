# "Analysis of DCTCP", Figure 12: a flow with a window of 1 joins one that fills the link. Every
# packet is acknowledged, since a delayed ACK would stall a window of 1.
version: 1
topology: {kind: dumbbell, senders: 2, receivers: 1, rate: 40 Gb/s, uplink_rate: 10 Gb/s, rtt: 200 us, buffer: 1000 pkt}
policy:
  profiles:
    paper: {ecn: {k: 35 pkt}, sender: {algorithm: dctcp, g: 0.0707}}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver, stagger: 400 ms}
tcp: {ack_every: 1, initial_window: 1 pkt, initial_threshold: 1 pkt}
duration: 900 ms
