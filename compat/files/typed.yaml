# As people type it.
x-k: &k 97.5KB
version: "1"
profiles:
  007:
    ecn: {k: *k, at: Dequeue}
    sender: {algorithm: DCTCP, g: 2^-4}
  slow:
    qcn: {qeq: 80 µs, sampling: 0.01}
    reaction: {increase: 5mbit, byte_cycle: 64 KiB, timer: 15 msec}
apply:
- {profile: 007, rate: 10Gbps}
- {profile: slow, dscp: AF31, switch: s1}
