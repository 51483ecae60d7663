version: 1
topology:
  kind: star
  senders: 4
  rate: 100 Mb/s
  rtts:
  - 2 ms
  - 2 ms
  - 2 ms
  - 2 ms
  buffer: 200 pkt
  packet_size: 1500 B
policy:
  version: 1
  profiles: {}
  apply: []
changes:
- at: 100 ms
  policy:
    version: 1
    profiles:
      low-latency:
        ecn:
          min: 20 pkt
          max: 20 pkt
          probability: "1"
          at: enqueue
        sender:
          algorithm: dctcp
          g: 1/16
    apply:
    - profile: low-latency
- at: 200 ms
  policy:
    version: 1
    profiles:
      storage:
        qcn:
          qeq: 22 pkt
          w: "2"
          sampling: adaptive
          at: dequeue
        reaction: {}
    apply:
    - profile: storage
traffic:
- kind: tcp
  from: h1
  to: h5
  dscp: 0
  start: 0 s
- kind: tcp
  from: h2
  to: h5
  dscp: 0
  start: 0 s
- kind: tcp
  from: h3
  to: h5
  dscp: 0
  start: 0 s
- kind: tcp
  from: h4
  to: h5
  dscp: 0
  start: 0 s
duration: 300 ms
warmup: 0 s
