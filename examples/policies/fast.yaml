# Every flow keeps 10 packets queued. The switches need do nothing.
version: 1
profiles:
  delay-based:
    sender: {algorithm: fast, gamma: 1/2, alpha: 10 pkt}
apply:
  - {profile: delay-based}
