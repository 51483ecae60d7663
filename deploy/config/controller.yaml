# The flags of quench-controller(1). A relative path starts at this file's folder.
# After a change here, run `systemctl restart quench-controller`.

# `quench init /etc/quench` writes one to start from. `systemctl reload` reads it again.
fabric: fabric.yaml

# Where revisions are kept. For several controllers, give `etcd` in its place.
state: /var/lib/quench-controller
#etcd: [e1:2379, e2:2379, e3:2379]
#advertise: c1.example.com:9560

# On loopback, root and the group quench may change the policy, and any user may read it.
# Any address but loopback needs the three certificates' files, which the user quench must read.
listen: 127.0.0.1:9560
metrics: 127.0.0.1:9561
#tls_ca: ca.pem
#tls_cert: controller.pem
#tls_key: controller.key
