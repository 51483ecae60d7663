# The flags of quench-agent(1). A relative path starts at this file's folder.
# After a change here, run `systemctl reload quench-agent`.

# One address, or a list. A controller on this machine must run as root, or in the group quench.
controller: 127.0.0.1:9560

# This host's name in the fabric, and the interface that leads there. Both are needed.
#name: h1
#interface: eth0

# Give the TCP sender only to the programs in this cgroup. By default all of them get it.
#cgroup: /system.slice

#metrics: 127.0.0.1:9562

# Root must own these, or anyone must be able to read them.
#tls_ca: ca.pem
#tls_cert: h1.pem
#tls_key: h1.key
