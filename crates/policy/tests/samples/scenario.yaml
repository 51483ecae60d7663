# Every key of a scenario on a star, but for `rtt`, which cannot stand beside `rtts`.
version: 1
topology:
  kind: star
  senders: 2
  rate: 100 Mb/s
  rtts: [1 ms, 3 ms]
  buffer: 20 ms
  packet_size: 1000 B
policy:
  profiles: {fast: {ecn: {k: 200 pkt}, sender: dctcp}}
  apply: [{profile: fast}]
changes:
  - {at: 40 s, policy: {version: 1}}
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 2, sender: cubic}
  - {kind: udp, from: [h2, h3], to: h2, rate: 10 Mb/s, start: 30 s, size: 1 MB, dscp: ef}
tcp: {min_rto: 5 ms, ack_every: 1}
duration: 1 min
warmup: 25 s
