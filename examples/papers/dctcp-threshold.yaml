# "Analysis of DCTCP", Figure 10. The path holds 400 packets.
version: 1
topology: {kind: star, senders: 2, rate: 10 Gb/s, rtt: 480 us, buffer: 4000 pkt}
policy:
  profiles:
    dctcp: {ecn: {k: 4 pkt}, sender: {algorithm: dctcp, g: 0.05}}
    tcp: {ecn: {k: 4 pkt}, sender: reno-ecn}
  apply: [{profile: dctcp}]
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 600 ms
warmup: 200 ms
