# CUBIC ignores marks. The switch drops its excess, so both it and DCTCP keep their share.
version: 1
topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy: policies/dctcp.yaml
traffic:
  - {kind: tcp, from: [h1, h2, h3], to: receiver}
  - {kind: tcp, from: h4, to: receiver, sender: cubic}
duration: 20 s
warmup: 6 s
