version: 1
fabric: fabric.yaml
policy: policy.yaml
state: state
listen: [127.0.0.1:9570]
metrics: 127.0.0.1:9571
sweep: 10 s
insecure: false
insecure-metrics: yes
