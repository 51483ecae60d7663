"""A large routed fabric, whose switches never answer."""

import itertools


def fat_tree(pods):
    """Returns the contents of the fabric file for that many pods.

    A pod has 16 spines, and 16 leaves with ten hosts each. Each of the 192 cores has a port for
    every pod.
    """
    switches, hosts, tier, cores = [], [], range(16), range(12)

    def add(name, peers):
        ports = [{"id": at, "rate": "100 Gb/s", "buffer": "200 pkt"} for at in range(len(peers))]
        ports = [port | ({"peer": to} if to else {}) for port, to in zip(ports, peers, strict=True)]
        place = {"address": "127.0.0.1:1", "device_id": len(switches), "target": "embedded"}
        switches.append({"name": name, "ports": ports} | place)

    for plane, core in itertools.product(tier, cores):
        add(f"c{plane}-{core}", [None] * pods)
    for pod, number in itertools.product(range(pods), tier):
        add(f"s{pod}-{number}", [None] * 16 + [f"c{number}-{core}:{pod}" for core in cores])
    for pod, leaf in itertools.product(range(pods), tier):
        for at in range(10):
            address = f"02:00:00:{pod:02x}:{leaf:02x}:{at:02x}"
            hosts.append(
                {"name": f"h{len(hosts)}", "mac": address, "ip": f"10.{pod}.{leaf}.{at + 1}"}
            )
        own = [host["name"] for host in hosts[-10:]]
        add(f"l{pod}-{leaf}", own + [f"s{pod}-{spine}:{leaf}" for spine in tier])
    keys = {"version": 1, "rtt": "20 us", "forwarding": "routed"}
    return keys | {"switches": switches, "hosts": hosts}
