# What should happen: named profiles, and rules that bind them to ports.
# `quench tune --fabric fabric.yaml` works out the values for your fabric.
version: 1

profiles:
  low-latency:                # DCTCP: switches mark, and TCP slows down.
    ecn: {k: 20 pkt}          # Mark above this queue. A size or a time will do too.
    sender: {algorithm: dctcp, g: 1/16}
  storage:                    # QCN: switches notify, and agents slow any protocol.
    qcn: {qeq: 22 pkt, w: 2}  # Hold this queue. The rest follows from the rate and the RTT.

apply:                        # For each port and DSCP, the last rule that matches wins.
  - {profile: low-latency}
  - {profile: storage, dscp: [26]}
