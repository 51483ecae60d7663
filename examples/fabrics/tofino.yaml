# One Tofino 1 under Stratum, with three hosts. docs/guides/tofino.md has the steps.
version: 1
rtt: 20 us
switches:
  - name: tor
    address: 192.0.2.1:9559
    target: tofino
    device_config: quench.pb.bin
    # These are device ports, not the numbers on the front panel.
    ports:
      - {id: 132, rate: 100 Gb/s, buffer: 2 MB, peer: h1}
      - {id: 140, rate: 100 Gb/s, buffer: 2 MB, peer: h2}
      - {id: 148, rate: 100 Gb/s, buffer: 2 MB, peer: h3}
hosts:
  - {name: h1, mac: "02:00:00:00:00:01", ip: 10.0.0.1}
  - {name: h2, mac: "02:00:00:00:00:02", ip: 10.0.0.2}
  - {name: h3, mac: "02:00:00:00:00:03", ip: 10.0.0.3}
