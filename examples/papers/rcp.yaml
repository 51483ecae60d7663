# "Stability Analysis of QCN", Figures 13 and 14. The paper gives no buffer and no first rate.
version: 1
topology: {kind: star, senders: 10, rate: 2.4 Gb/s, rtt: 110 ms, buffer: 100000 pkt}
policy:
  profiles:
    paper: {rcp: {update: standard, alpha: 0.1, beta: 1, period: 50 ms, rtt: 20 ms, initial: 5%}, sender: rcp}
  apply: [{profile: paper}]
traffic:
  - {kind: tcp, from: senders, to: receiver}
tcp: {min_rto: 2 s}
duration: 25 s
warmup: 17 s
