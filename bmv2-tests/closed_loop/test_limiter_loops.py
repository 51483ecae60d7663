"""Short flows, large datagrams and tunnels, on real traffic. `-s` prints the figures."""

import json
import math
import operator
import re
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import ROOT, wait_for
from harness.lab import QCN, Lab, scenario
from harness.pace import choose_pace

pytestmark = pytest.mark.full

SHORT_FLOWS = ROOT / "bmv2-tests/harness/short_flows.py"


def beside_short_flows(folder, target, profile, long, short, load):
    """The mean queue, h1's long flow in Mb/s, and the short flows' times, at a nominal 50 Mb/s."""
    traffic = f"[{{kind: tcp, from: [{long}], to: receiver}}]"
    # The load counts twice, as Python makes the short flows on the same cores as the switch.
    pace = choose_pace(target, 2 * 50)
    duration, warmup = pace.seconds(13, 4)
    with Lab(pace.scenario(folder, profile, traffic=traffic), target, "--traffic") as lab:

        def reading():
            page = lab.metrics()
            sockets = lab.exec("h5", "ss", "-Htin", "dst 10.0.0.1 and not sport = 6000")
            received = int(re.search(r"bytes_received:(\d+)", sockets)[1])
            depths = [page.sum(f"quench_queue_depth_bytes_{n}", port=5) for n in ("sum", "count")]
            return time.monotonic(), received, *depths

        def source(host):
            words = ["10.0.0.5", load * pace.rate(50e6) / len(short), duration + 1, host[1]]
            return json.loads(lab.exec(host, sys.executable, SHORT_FLOWS, *words))

        lab.exec(
            "h5", "sh", "-c", '"$@" > /dev/null 2>&1 &', "-", sys.executable, SHORT_FLOWS, "sink"
        )
        wait_for(lambda: lab.exec("h5", "ss", "-Htln", "sport = 6000"), "the sink")
        with ThreadPoolExecutor() as pool:
            sources = pool.map(source, short)
            # These are the warm-up and the measurement.
            time.sleep(warmup)
            first = reading()
            time.sleep(duration - warmup)
            seconds, received, depth, packets = map(operator.sub, reading(), first)
            times = [one for source in sources for one in source]
    return depth / packets / 1500, received * 8e-6 / seconds, times


@pytest.mark.parametrize("load", [0.5, 0.8])
@pytest.mark.parametrize(
    ("long", "short"),
    [("h1", ["h2"]), ("h1", ["h2", "h3", "h4"]), ("h1, h2", ["h1"])],
    ids=["another host", "three hosts", "the same host"],
)
def test_short_flows_do_not_escape_qcn(target, tmp_path, long, short, load):
    runs = [beside_short_flows(tmp_path, target, one, long, short, load) for one in ("", QCN)]
    for queue, goodput, times in runs:
        median = statistics.median(one or math.inf for one in times)
        print(
            f" queue {queue:.1f}, long flow {goodput:.1f} Mb/s, short flows take"
            f" {median * 1e3:.0f} ms, and {times.count(None)} of {len(times)} did not end "
        )
    (_, under_tail_drop, _), (queue, goodput, _) = runs
    assert queue <= 1.5 * 22
    assert goodput >= under_tail_drop / 4


def udp_goodputs(lab, address, flags, meanwhile=lambda: None):
    """What h1 and h2 deliver to h3 in 8 s, in Mb/s, when each offers 15."""
    for port in (5201, 5202):
        lab.exec("h3", "iperf3", "--server", "--one-off", "--daemon", "--port", port)
    wait_for(lambda: lab.exec("h3", "ss", "-Htln").count(":520") == 2, "iperf3")

    def send(host):
        client = f"iperf3 -c {address} -p 520{host} -t 8 -u -b 15M --json {flags}"
        report = json.loads(lab.exec(f"h{host}", *client.split()))
        return report["end"]["sum_received"]["bits_per_second"] / 1e6

    with ThreadPoolExecutor() as pool:
        goodputs = pool.map(send, (1, 2))
        meanwhile()
        return list(goodputs)


def test_two_senders_of_fragmented_datagrams_share_the_link(target, tmp_path):
    def goodputs():
        with Lab(scenario(tmp_path, QCN, senders=2, rate=20), target) as lab:
            return udp_goodputs(lab, "10.0.0.3", "-l 4000")

    # QCN's first cuts fall on the flows by chance, and 8 s do not make up for an uneven start.
    runs = [goodputs() for _ in range(3)]
    print(*(f" {first:.1f} and {second:.1f} Mb/s " for first, second in runs))
    # 4,000 B take 4,110 B in three frames. bmv2 gives each frame the time of a full one.
    link = 20 * 4000 / (3 * 1514 if target == "bmv2" else 4110)
    assert statistics.median(map(sum, runs)) > 0.9 * link
    assert statistics.median(map(min, runs)) > 7


def test_dcqcn_slows_udp_in_vxlan_and_loses_no_ping(target, tmp_path):
    profile = "ecn: {min: 5 pkt, max: 40 pkt, probability: 10%}, reaction: dcqcn"
    with Lab(scenario(tmp_path, profile, senders=2, rate=20), target) as lab:
        for host in (1, 2, 3):
            script = ["ip link add vx up type vxlan id 7 dstport 4789 dev eth0"]
            script += [f"ip address add 10.7.0.{host}/24 dev vx"]
            script += [
                f"bridge fdb append 00:00:00:00:00:00 dev vx dst 10.0.0.{other}"
                for other in {1, 2, 3} - {host}
            ]
            lab.exec(f"h{host}", "sh", "-ec", "\n".join(script))
        pings, ping = [], ["ping", "-q", "-c", 350, "-i", 0.02, "10.7.0.3"]
        goodputs = udp_goodputs(
            lab, "10.7.0.3", "-l 1400", lambda: pings.append(lab.exec("h1", *ping, status=None))
        )
        drops = lab.metrics().sum("quench_drops_total")
    loss, mean = re.search(r"(\S+)% packet loss.*\n.* = [^/]+/([^/]+)", pings[0]).groups()
    print(f" ping loses {loss}% and takes {mean} ms, UDP {sum(goodputs):.1f} Mb/s, {drops} drops ")
    assert (float(loss), drops) == (0, 0)
    # The ramp ends at 40 packets, which take 24 ms.
    assert float(mean) < 24
    assert sum(goodputs) > 14
