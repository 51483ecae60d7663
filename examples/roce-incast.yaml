# 16 RoCE flows of 2 MB meet at one port. PFC keeps the switch from dropping, and the NICs' DCQCN slows
# the senders.
version: 1
topology:
  kind: star
  senders: 16
  rate: 100 Gb/s
  link_delay: 1 us
  shared_buffer: {size: 12 MiB, alpha: 1/8}
policy: policies/roce.yaml
traffic:
  - {kind: roce, from: senders, to: receiver, size: 2 MB, dscp: 26}
duration: 30 ms
