version: 1
rtt: 2 ms
switches:
  - name: s1
    address: 127.0.0.1:9559
    device_id: 1
    target: embedded
    mac: 06:00:00:00:00:aa
    pipeline: external
    ports:
      - {id: 1, rate: 100 Mb/s, buffer: 200 pkt, peer: h1}
      - {id: 2, rate: 100 Mb/s, buffer: 200 pkt, peer: h2}
      - {id: 3, rate: 100 Mb/s, buffer: 200 pkt, peer: h3}
hosts:
  - {name: h1, mac: "02:00:00:00:00:01", ip: 10.0.0.1}
  - {name: h2, mac: "02:00:00:00:00:02", ip: 10.0.0.2}
  - {name: h3, mac: "02:00:00:00:00:03", ip: 10.0.0.3}
