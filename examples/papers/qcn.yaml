# "Stability Analysis of QCN", the baseline. The paper's gain is 1/128 for each packet of feedback, and
# a notification's 63 steps stand for 110 packets. The paper leaves out the timer, so it never fires here.
# The paper studies the steady state, and gives no rate for the senders' links. They have twice a flow's
# share, because after a start at ten times that share the switch may list a host as unresponsive.
version: 1
topology: {kind: dumbbell, senders: 10, rate: 2 Gb/s, uplink_rate: 10 Gb/s, rtt: 50 us, buffer: 100 pkt}
policy:
  profiles:
    paper:
      qcn: {qeq: 22 pkt, w: 2, sampling: 1%}
      reaction:
        {algorithm: qcn, gd: 110/8064, min_factor: 1/2, byte_cycle: 150 KB, increase: 5 Mb/s,
         min_rate: 5 Mb/s, timer: 3600 s}
  apply: [{profile: paper}]
traffic:
  - {kind: udp, from: senders, to: receivers, pairs: in-order}
duration: 500 ms
warmup: 300 ms
