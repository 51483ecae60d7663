# "Stability Analysis of QCN", Figure 15 and Table 1: one flow and a buffer of 100 packets. The paper
# gives no rate for the sender's link. Its mildest cut is 1/128, and it leaves out the timer.
version: 1
topology: {kind: dumbbell, senders: 1, rate: 20 Gb/s, uplink_rate: 10 Gb/s, rtt: 120 us, buffer: 100 pkt}
policy:
  profiles:
    qcn:
      qcn: {qeq: 22 pkt, w: 2, sampling: 1%}
      reaction:
        {gd: 1/128, min_factor: 1/2, byte_cycle: 150 KB, increase: 5 Mb/s,
         min_rate: 5 Mb/s, timer: 3600 s}
    tcp: {sender: reno}
  apply: [{profile: qcn}]
traffic:
  - {kind: udp, from: senders, to: receiver}
tcp: {min_rto: 5 ms}
duration: 1.5 s
warmup: 500 ms
