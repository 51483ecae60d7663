# Three classes on one port: a light strict one, and two that share the rest 3 to 1.
version: 1
topology: {kind: star, senders: 5, rate: 50 Mb/s, rtt: 2 ms, buffer: 200 pkt}
policy:
  profiles:
    rpc: {queue: {id: 5, strict: true}, ecn: {k: 10 pkt}, sender: dctcp}
    bulk: {queue: {id: 1, weight: 3}, ecn: {k: 20 pkt}, sender: dctcp}
    backup: {queue: {id: 2, weight: 1}, qcn: {qeq: 22 pkt}}
  apply:
    - {profile: bulk}
    - {profile: backup, dscp: cs1}
    - {profile: rpc, dscp: ef}
traffic:
  - {kind: tcp, from: [h1, h2], to: receiver}
  - {kind: udp, from: [h3, h4], to: receiver, dscp: 8}
  - {kind: udp, from: h5, to: receiver, dscp: 46, rate: 2 Mb/s}
duration: 10 s
warmup: 5 s
