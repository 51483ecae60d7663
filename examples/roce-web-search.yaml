# Web search over RoCE on 32 hosts, with bursts of incast on top.
version: 1
topology:
  kind: leaf-spine
  leaves: 4
  spines: 8
  hosts_per_leaf: 8
  rate: 100 Gb/s
  link_delay: 1 us
  shared_buffer: {size: 32 MiB}
policy: policies/roce.yaml
workloads:
  - {name: web, kind: roce, sizes: workloads/web-search.txt, load: 30%, dscp: 26, stop: 10 ms}
  - {name: bursts, kind: roce, incast: {senders: 16, size: 500 KB}, load: 2%, dscp: 26, stop: 10 ms}
size_bins: [10 KB, 100 KB, 1 MB]
duration: 100 ms
