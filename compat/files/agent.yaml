controller: [127.0.0.1:9570, 127.0.0.1:9572]
name: h1
interface: nic
pacer: auto
max_limiters: 100
metrics: 127.0.0.1:9571
advertise_metrics: h1.example:9571
