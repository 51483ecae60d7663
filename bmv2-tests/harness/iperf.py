"""Long TCP flows in a lab. Unlike the lab's own, they stay open when the sender changes."""

import itertools

from . import wait_for

_ports = itertools.count(5201)


def connect(lab, source, destination):
    """Starts a flow between two hosts, given by number, and returns the client's process id."""
    port, server = next(_ports), f"h{destination}"
    lab.exec(server, "iperf3", "--server", "--daemon", "--port", port)
    wait_for(lambda: f":{port}" in lab.exec(server, "ss", "-tln"), "iperf3")
    client = f"iperf3 -c 10.0.0.{destination} -p {port} -t 90 >/dev/null 2>&1 & echo $!"
    pid = int(lab.exec(f"h{source}", "sh", "-c", client))
    # One connection is for control, and the other for the data.
    established = ["ss", "-Htn", "state", "established", f"sport = :{port}"]
    wait_for(lambda: len(lab.exec(server, *established).splitlines()) == 2, "the flow")
    return pid
