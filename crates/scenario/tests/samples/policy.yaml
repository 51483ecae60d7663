# Every mapping of a policy. It fits fabric.yaml, where the last rule keeps `deep` off a small buffer.
version: 1
profiles:
  deep:
    ecn: {k: 150 pkt, at: enqueue}
    sender: {algorithm: dctcp, g: 1/8}
  ramp:
    ecn: {min: 5 pkt, max: 60 KB, probability: 10%}
    sender: {algorithm: dctcp, g: 12.5%}
  red:
    ecn: {min: 5 pkt, max: 20 pkt, weight: 0.1}
    rcp: {update: ap2, alpha: 0.1, beta: 1, rtt: 20 ms, period: 50 ms, initial: 5%}
  random:
    rem: {gamma: 0.0075}
    virtual_queue: {capacity: 85%, buffer: 1000 pkt}
  fixed:
    qcn: {qeq: 2 ms, sampling: 1%}
    reaction: qcn
  storage:
    qcn: {qeq: 22 pkt, w: 2, sampling: adaptive, base: 2%, at: dequeue}
    reaction:
      algorithm: qcn
      per: destination
      gd: 1/128
      min_factor: 1/2
      byte_cycle: 150 KB
      timer: 15 ms
      threshold: 5
      increase: 5 Mb/s
      hyper_increase: 50 Mb/s
      min_rate: 1 Mb/s
apply:
  - {profile: deep}
  - {profile: fixed, rate: 100 Mb/s, dscp: ef, hosts: h1}
  - {profile: storage, switch: s1, ports: [1, uplink], dscp: [26, cs3], hosts: [h1, h2]}
  - {profile: ramp, switch: [s2], ports: 1}
