# With no policy, CUBIC keeps the buffer nearly full.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
traffic:
  - {kind: tcp, from: senders, to: receiver}
duration: 20 s
warmup: 6 s
