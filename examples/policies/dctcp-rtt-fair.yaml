# Switches mark above 20 packets, and every host runs the DCTCP that acts on each ACK.
version: 1
profiles:
  low-latency:
    ecn: {k: 20 pkt}
    sender: {algorithm: dctcp-rtt-fair, g: 1/16}
apply:
  - {profile: low-latency}
