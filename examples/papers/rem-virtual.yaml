# "Rate-Based versus Queue-Based Models of Congestion Control", Figure 2, with 25 flows of each kind. The
# link has 80 packets a second for each pair of them. The controlled flows are TCP in congestion
# avoidance. The paper gives no round trip for this figure, so it is the 100 ms of Figure 1.
version: 1
topology: {kind: star, senders: 5, rate: 24.224 Mb/s, rtt: 100 ms, buffer: 100000 pkt}
policy:
  profiles:
    paper:
      rem: {gamma: 0.0075}
      virtual_queue: {capacity: 85%}
      sender: reno-ecn
      # This makes the on/off flows ECN-capable, and never slows them. The switch would otherwise protect
      # TCP from them, and mark by TCP's part of the queue, where the paper marks by all of it.
      reaction: {algorithm: dcqcn, min_factor: 1}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 40 ms}
  - {kind: udp, from: senders, to: receiver, count: 5, rate: 484.48 kb/s, burst: 200 ms, pause: 200 ms}
tcp: {ack_every: 1, initial_window: 1 pkt, initial_threshold: 1 pkt, min_rto: 2 s}
duration: 80 s
warmup: 20 s
