# An experiment: a topology, a policy and traffic.
# `quench sim` runs it in virtual time, and `sudo quench lab run` on real traffic.
version: 1

topology: {fabric: fabric.yaml}
# Or one that is made for you:
# topology: {kind: star, senders: 4, rate: 100 Mb/s, rtt: 2 ms, buffer: 200 pkt}

policy: policy.yaml           # Without one, it is tail drop and CUBIC.

traffic:                      # The last host is the `receiver`, and the others are the `senders`.
  - {kind: tcp, from: senders, to: receiver}
  # - {kind: udp, from: h1, to: receiver, rate: 80 Mb/s, dscp: 26}

duration: 10 s
warmup: 3 s                   # No figure includes this part.
