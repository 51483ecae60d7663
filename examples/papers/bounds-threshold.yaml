# "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay", SYS-1.
# At equilibrium a flow sends 80 packets a second on average, which is half of the link, and 1.95% are
# marked. A virtual queue of 20 packets, which the paper does not size, marks what exceeds the rest.
version: 1
topology: {kind: star, senders: 5, rate: 48.448 Mb/s, rtts: [50 ms, 100 ms, 150 ms, 200 ms, 250 ms], buffer: 10000 pkt}
policy:
  profiles:
    paper:
      ecn: {k: 19 pkt}
      virtual_queue: {capacity: 49.02%, buffer: 20 pkt}
      sender: {algorithm: tcp-like, gain: 2/3, weight: 3/2}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 80 ms}
tcp: {ack_every: 1, initial_window: 1 pkt, min_rto: 2 s}
duration: 45 s
warmup: 20 s
