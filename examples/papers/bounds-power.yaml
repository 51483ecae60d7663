# "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay", SYS-2.
# As in the paper's packet runs, the senders are TCP without slow start or timeouts. At equilibrium a
# flow sends 80 packets a second on average, which is half of the link, and 1.955% are marked.
# rate-marker.p4 marks with the probability (rate / capacity)^5, so the capacity is 80 / 0.01955^(1/5)
# = 175.735 packets a second for each flow. The paper gives no exponent, and 5 fits its bound.
version: 1
topology: {kind: star, senders: 5, rate: 48.448 Mb/s, rtts: [50 ms, 100 ms, 150 ms, 200 ms, 250 ms], buffer: 10000 pkt}
programs:
  bmv2_json: compiled/rate-marker.json
  p4info: compiled/rate-marker.p4info.txtpb
  entries: bounds-power-entries.json
traffic:
  - {kind: tcp, from: senders, to: receiver, count: 5, stagger: 80 ms, sender: reno-ecn}
tcp: {ack_every: 1, initial_window: 1 pkt, initial_threshold: 1 pkt, min_rto: 2 s}
duration: 45 s
warmup: 20 s
