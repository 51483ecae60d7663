version: 1  # This sample has every key of a fabric.
rtt: {min: 1 ms, max: 2 ms}
reaction_delay: 100 us
flows: {min: 1, max: 40}
packet_size: 1000 B
forwarding: routed
switches:
  - name: s1
    address: 127.0.0.1:9559
    device_id: 1
    target: bmv2
    thrift: 127.0.0.1:9090
    netns: /run/netns/s1
    tls: {ca: ca.pem, cert: controller.pem, key: controller.key, name: s1.example}
    mac: 06:00:00:00:00:aa
    ports:
      - {id: 1, rate: 100 Mb/s, buffer: 200 pkt, peer: h1}
      - {id: 2, name: uplink, rate: 1 Gb/s, buffer: 2 ms, delay: 500 us}
  - name: s2
    address: "[::1]:9559"
    target: embedded
    pipeline: external
    ports: [{id: 1, rate: 100 Mb/s, buffer: 100 KB, peer: h2, trusted: true},
            {id: 2, rate: 1 Gb/s, buffer: 200 pkt, peer: "s1:uplink"}]
hosts:
  - {name: h1, mac: "02:00:00:00:00:01", ip: [10.0.0.1, "fd00::1"]}
  - {name: h2, mac: 0200.0000.00a2, ip: "fd00::2/64", subnets: [10.1.0.0/16]}
