# "Analysis of DCTCP", Figure 13: two flows with a short round trip against two with a long one.
version: 1
topology: {kind: star, senders: 4, rate: 10 Gb/s, rtts: [100 us, 100 us, 1 ms, 1 ms], buffer: 1000 pkt}
policy:
  profiles:
    step: {ecn: {k: 35 pkt}}
    red: {ecn: {min: 30 pkt, max: 100 pkt, probability: 10%, weight: 0.1}}
  apply: [{profile: step}]
traffic:
  - {kind: tcp, from: senders, to: receiver, sender: dctcp}
duration: 1.5 s
warmup: 500 ms
