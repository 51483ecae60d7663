# "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay", SYS-1.
# As in the paper's packet runs, the senders are TCP without slow start or timeouts. At equilibrium a
# flow sends 80 packets a second on average, which is half of the link, and 1.955% are marked.
# rate-marker.p4 marks what exceeds a capacity, which is 80 (1 - 0.01955) = 78.436 packets a second
# for each flow.
version: 1
topology: {kind: star, senders: 5, rate: 48.448 Mb/s, rtts: [50 ms, 100 ms, 150 ms, 200 ms, 250 ms], buffer: 10000 pkt}
programs:
  bmv2_json: compiled/rate-marker.json
  p4info: compiled/rate-marker.p4info.txtpb
  entries: bounds-threshold-entries.json
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 80 ms, sender: reno-ecn}
tcp: {ack_every: 1, initial_window: 1 pkt, initial_threshold: 1 pkt, min_rto: 2 s}
duration: 45 s
warmup: 20 s
