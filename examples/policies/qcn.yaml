# Switches notify senders so as to hold 22 packets. The other constants follow from rate and RTT.
version: 1
profiles:
  storage:
    qcn: {qeq: 22 pkt, w: 2}
apply:
  - {profile: storage}
