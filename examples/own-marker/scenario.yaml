# Four DCTCP senders share a port whose own P4 program marks the packets that have waited for over 8 us.
version: 1
topology: {kind: star, senders: 4, rate: 100 Gb/s, rtt: 20 us, buffer: 500 pkt}
programs:
  bmv2_json: compiled/marker.json
  p4info: compiled/marker.p4info.txtpb
  entries: s1-100g.json
  record: [late_packets:5, last_wait:5]
policy: {profiles: {own: {sender: dctcp}}, apply: [{profile: own}]}
traffic: {kind: tcp, from: senders, to: receiver}
duration: 20 ms
warmup: 5 ms
