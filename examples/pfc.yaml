# PFC in the lab: four UDP senders that ignore marks lose nothing, because the switch pauses them.
# It needs the embedded switch: sudo quench lab run examples/pfc.yaml --switch embedded
version: 1
topology: {kind: star, senders: 4, rate: 50 Mb/s, link_delay: 250 us, shared_buffer: {size: 1 MB}}
policy:
  profiles:
    storage: {queue: {id: 3, lossless: true}}
  apply:
    - {profile: storage, dscp: 26}
traffic:
  - {kind: udp, from: senders, to: receiver, dscp: 26}
duration: 5 s
warmup: 1 s
