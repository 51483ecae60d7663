# "Rate-Based versus Queue-Based Models of Congestion Control", Figure 2, with 25 flows of each kind. The
# link has 80 packets a second for each pair of them. The paper gives no round trip and no gain: these
# are 100 ms and TCP's 1/2.
version: 1
topology: {kind: star, senders: 5, rate: 24.224 Mb/s, rtt: 100 ms, buffer: 100000 pkt}
policy:
  profiles:
    paper:
      rem: {gamma: 0.0075}
      virtual_queue: {capacity: 85%}
      sender: {algorithm: tcp-like, gain: 1/2, weight: 1}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 40 ms}
  - {kind: udp, from: senders, to: receiver, count: 5, rate: 484.48 kb/s, burst: 200 ms, pause: 200 ms}
tcp: {ack_every: 1, initial_window: 1 pkt, min_rto: 2 s}
duration: 80 s
warmup: 20 s
