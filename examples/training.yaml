# Two training jobs share a leaf-spine of 32 hosts, over RoCE with DCQCN and PFC.
version: 1
topology:
  {kind: leaf-spine, leaves: 4, spines: 4, hosts_per_leaf: 8, rate: 100 Gb/s, link_delay: 1 us,
   shared_buffer: {size: 16 MiB}, packet_size: 4200 B}
policy: policies/roce.yaml
workloads:
  - {name: gradients, kind: roce, dscp: 26, collective: ring-all-reduce, size: 8 MB, hosts: all,
     repeats: 3, compute: 500 us}
  - {name: experts, kind: roce, dscp: 26, collective: all-to-all, size: 4 MB,
     hosts: [h1, h5, h9, h13, h17, h21, h25, h29], repeats: 3, compute: 1 ms}
duration: 20 ms
