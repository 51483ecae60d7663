# Switches mark above 20 packets, and every host runs DCTCP.
version: 1
profiles:
  low-latency:
    ecn: {k: 20 pkt}
    sender: {algorithm: dctcp, g: 1/16}
apply:
  - {profile: low-latency}
