# RoCE in a lossless queue, with the marking that HPCC's authors use at 100 Gb/s.
version: 1
profiles:
  rdma:
    queue: {id: 3, lossless: true}
    ecn: {min: 400 KB, max: 1600 KB, probability: 20%, at: dequeue}
    reaction: {algorithm: dcqcn-nic}
apply:
  - {profile: rdma, dscp: 26}
