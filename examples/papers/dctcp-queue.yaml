# "Analysis of DCTCP", Figure 2.
version: 1
topology: {kind: star, senders: 2, rate: 10 Gb/s, rtt: 100 us, buffer: 4000 pkt}
policy:
  profiles:
    paper: {ecn: {k: 65 pkt}, sender: {algorithm: dctcp, g: 1/16}}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 100 ms
warmup: 50 ms
