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
  - {kind: tcp, from: senders, to: receiver, pairs: all, count: 2, sender: cubic, stop: 50 s}
  - {kind: udp, from: [h2, h3], to: h2, rate: 10 Mb/s, start: 30 s, size: 1 MB, dscp: ef}
  - {kind: udp, from: senders, to: receiver, stagger: 1 ms, burst: 1 s, pause: 3 s}
  - {kind: tcp, from: h1, to: h3, sender: {algorithm: fixed, window: 9 pkt}, steps: [{at: 2 s, window: 20 pkt}]}
  - {kind: tcp, from: h1, to: h3, sender: {algorithm: tcp-like, gain: 2/3, weight: 1.5}}
workloads:
  - {sizes: sizes.txt, load: 30%, from: senders, to: receivers, sender: reno, dscp: 8, start: 1 s, stop: 9 s}
  - {trace: trace.txt, columns: hpcc, unit: B}
tcp: {min_rto: 5 ms, ack_every: 1, initial_window: 2 pkt, initial_threshold: 8 pkt, fast_span: 10%}
duration: 1 min
warmup: 25 s
