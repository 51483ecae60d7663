# Web search with incasts over RoCE, under the NICs' default DCQCN. It is small enough for
# `quench tune --scenario` to run it 150 times in about a minute.
version: 1
topology: {kind: star, senders: 15, rate: 25 Gb/s, link_delay: 2 us, shared_buffer: {size: 16 MiB}}
policy:
  profiles:
    rdma:
      queue: {id: 3, lossless: true}
      ecn: {min: 100 KB, max: 400 KB, probability: 20%, at: dequeue}
      reaction: dcqcn-nic
  apply: [{profile: rdma, dscp: 26}]
workloads:
  - {name: web, kind: roce, sizes: workloads/web-search.txt, load: 40%, dscp: 26, stop: 50 ms}
  - {name: bursts, kind: roce, incast: {senders: 8, size: 500 KB}, load: 2%, dscp: 26, stop: 50 ms}
size_bins: [100 KB, 1 MB]
duration: 300 ms
