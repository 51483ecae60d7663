#!/bin/bash
# The life of the package on a clean Debian, from installing to purging. test_package.py runs it.
set -eux -o pipefail
export PATH=/usr/sbin:/usr/bin SYSTEMD_PAGER=
trap 'journalctl --unit "quench-*" --lines 60' ERR

await() {
    for _ in $(seq 300); do
        if eval "$1" >/dev/null 2>&1; then return; fi
        sleep 0.3
    done
    eval "$1"
}
fails() { if "$@"; then return 1; fi; }
pid() { systemctl show --property MainPID --value "$1"; }
logged() { await "journalctl --unit $1 --priority $2..$2 --output cat | grep '^$3'"; }
traces() {
    ip -brief link
    ip route
    tc qdisc show
    bpftool prog list | grep -E 'sched_cls|struct_ops|sock_ops' || true
    cat /proc/sys/net/ipv4/tcp_available_congestion_control
}

dpkg --install /srv/first.deb
fails systemctl is-active quench-controller quench-agent
systemd-analyze verify --man=no /lib/systemd/system/quench-*.service
ls /usr/share/man/man1/quench-policy-apply.1.gz /usr/share/bash-completion/completions/quench

cd "$(mktemp -d)"
quench analyze dctcp --rate 10Gb/s --rtt 100us --flows 2 --k 65pkt | grep 'Full throughput'
quench sim examples/qcn-udp.yaml --set duration=1s --set warmup=0 --json | grep '"seed": 1'
quench init
sed -i 's|100 Mb/s|5 Mb/s|' fabric.yaml
quench lab run scenario.yaml --json | grep '^  "marks": [1-9]'

echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link add nic up address 02:00:00:00:00:01 type veth peer name port1
ip link set port1 up
ip address add 10.0.0.1/24 dev nic
await 'ip link show nic | grep "state UP"'
quench switch --no-p4 --device-id 1 -i 1@port1 >/dev/null 2>&1 &
before=$(traces)

quench init /etc/quench
printf 'name: h1\ninterface: nic\n' >>/etc/quench/agent.yaml
# They have said that they are ready when this returns.
systemctl enable --now quench-controller quench-agent
quench status
logged quench-agent 4 'the controller has no policy'
sed -i 's|1/16|1/8|' policy.yaml
useradd alice
as_alice() { setpriv --reuid alice --regid alice --init-groups quench "$@"; }
chmod go+rx .
as_alice status
(as_alice policy apply policy.yaml || true) 2>&1 | grep 'alice may not change the network'
usermod --append --groups quench alice
await 'as_alice policy apply policy.yaml'
quench policy history | grep '^2 .* alice '
logged quench-agent 6 'revision 2 is in force'
await 'traces | grep struct_ops && traces | grep sched_cls && traces | grep sock_ops'

sed -i 's|rtt: 2 ms|rtt: 3 ms|' /etc/quench/fabric.yaml
systemctl reload quench-controller
await 'quench status | grep "at revision 3"'

agent=$(pid quench-agent)
echo 'max_limiters: none' >>/etc/quench/agent.yaml
systemctl reload quench-agent
logged quench-agent 3 'the settings stay as they are: /etc/quench/agent.yaml:'
sed -i 's/none$/77/' /etc/quench/agent.yaml
systemctl reload quench-agent
await 'quench agent status | grep "0 of 77 limiters"'
[ "$(pid quench-agent)" = "$agent" ]

kill -KILL "$agent"
await '[ "$(systemctl show --property NRestarts --value quench-agent)" = 1 ]'
await 'quench agent status | grep "holds revision 3"'

config=$(cat /etc/quench/*) controller=$(pid quench-controller)
dpkg --install /srv/second.deb
[ "$(cat /etc/quench/*)" = "$config" ]
[ "$(pid quench-controller)" != "$controller" ]
systemctl is-enabled quench-controller quench-agent
quench policy get 2 | cmp - policy.yaml
await 'quench agent status | grep "holds revision 3"'

# An agent that hangs is killed, and removes nothing itself.
mkdir /run/systemd/system/quench-agent.service.d
printf '[Service]\nKillSignal=SIGKILL\n' >/run/systemd/system/quench-agent.service.d/kill.conf
systemctl daemon-reload
await 'traces | grep struct_ops && traces | grep sched_cls'
dpkg --remove quench
fails systemctl is-active quench-controller quench-agent
fails journalctl --unit quench-agent --grep 'cannot pin'
await 'diff <(traces) <(echo "$before")'
ls /etc/quench/agent.yaml /var/lib/quench-controller/quench.db

dpkg --purge quench
fails ls /etc/quench/agent.yaml
fails ls /var/lib/quench-*
