version: 1
profiles:
  rdma:
    ecn: {min: 5 pkt, max: 40 pkt, probability: 10%}
    reaction: dcqcn
apply:
  - {profile: rdma}
