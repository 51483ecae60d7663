# Figure 2 of "Analysis of DCTCP", with ten flows. It is for `quench sim`.
version: 1
topology: {kind: star, senders: 10, rate: 10 Gb/s, rtt: 100 us, buffer: 250 pkt}
policy:
  profiles:
    paper: {ecn: {k: 65 pkt}, sender: {algorithm: dctcp, g: 1/16}}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 300 ms
warmup: 100 ms
