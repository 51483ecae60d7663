# What exists: the switches, their ports and the hosts.
version: 1
rtt: 2 ms                     # The round trip without queueing, or {min, max}.
flows: {min: 2, max: 10}      # How many long flows may share a port.

switches:
  - name: s1
    address: 127.0.0.1:9559   # Its P4Runtime server. The lab and the simulator bring their own.
    device_id: 1
    target: embedded          # Or tofino, or bmv2, which also takes `thrift: 127.0.0.1:9090`.
    ports:
      # A software switch has no queue on a port without a rate.
      - {id: 1, rate: 100 Mb/s, buffer: 200 pkt, peer: h1}
      - {id: 2, rate: 100 Mb/s, buffer: 200 pkt, peer: h2}
      - {id: 3, rate: 100 Mb/s, buffer: 200 pkt, peer: h3}

hosts:                        # Each runs `quench agent --name NAME`.
  - {name: h1, mac: "02:00:00:00:00:01", ip: 10.0.0.1}
  - {name: h2, mac: "02:00:00:00:00:02", ip: 10.0.0.2}
  - {name: h3, mac: "02:00:00:00:00:03", ip: 10.0.0.3}
