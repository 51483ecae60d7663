"""QCN holds the queue with the Tofino program's logic and the controller's Tofino entries.

A lab's switch is put behind the tests' Stratum, which loads the v1model wrapper into it. The fabric
is then changed to name a Tofino there. The switch keeps its rates and buffers.
"""

import itertools
import re
import sys
from pathlib import Path

import pytest

from harness import ROOT, api, quench, wait_for
from harness.fleet import Fleet
from harness.lab import Lab, scenario
from harness.stratum_config import CHIPS, device_config

QEQ, RATE, BOTTLENECK = 22, 20, 5
STRATUM = "127.0.0.1:9339"
# The link sends this many packets in a second.
PACKETS = RATE * 10**6 // (8 * 1514)

CASES = list(itertools.product(("embedded", "bmv2"), CHIPS, ("adaptive", "5%")))

pytestmark = pytest.mark.full


def become_tofino(lab, fleet, chip):
    path = Path(lab.info["folder"]) / "fabric.yaml"
    fabric = re.sub(r" *thrift: .*\n", "", path.read_text())
    switch = re.search(r'address: "?([\d.:]+)', fabric)[1]
    within = ["nsenter", "--net=" + re.search(r"netns: (.*)", fabric)[1]]
    relay = ["env", "-C", ROOT / "bmv2-tests", sys.executable, "-m", "harness.stratum_relay"]
    fleet.run("stratum", *within, *relay, chip, STRATUM, switch).process.await_output("^serving")
    (config := fleet.folder / "quench.bin").write_bytes(device_config(chip))
    fabric = re.sub(r"( *)target: .*", rf"\1target: {chip}\n\1device_config: {config}", fabric)
    path.write_text(fabric.replace(switch, STRATUM))
    quench("fabric", "reload", "--controller", lab.info["controller"], status=None)
    wait_for(lambda: lab.metrics().values("quench_switch_revision") == [2], "the Tofino's entries")


def percentile(depths, part):
    seen = itertools.accumulate(depths.values())
    return next(d for d, n in zip(depths, seen, strict=True) if n >= part * sum(depths.values()))


@pytest.mark.parametrize(("target", "chip", "sampling"), CASES, indirect=["target"])
def test_qcn_holds_the_queue(target, chip, sampling, tmp_path):
    path = scenario(tmp_path, f"qcn: {{qeq: {QEQ} pkt, sampling: {sampling}}}", "udp", rate=RATE)
    stubs = api.generated()
    with (
        Lab(path, target, "--traffic") as lab,
        Fleet(tmp_path) as fleet,
        api.channel(lab.info["controller"]) as channel,
    ):
        become_tofino(lab, fleet, chip)

        def read():
            answer = stubs.ControllerStub(channel).ReadCounters(stubs.ReadCountersRequest())
            (port,) = (port for port in answer.switches[0].ports if port.port == BOTTLENECK)
            return answer.switches[0].time_ns, port

        def after(seconds, earlier):
            """Waits for that much traffic by scraping, which unlike a reading costs the switch
            nothing.
            """
            enough = earlier.sent_packets + seconds * PACKETS
            name = "quench_sent_packets_total"
            wait_for(lambda: lab.metrics().sum(name, port=BOTTLENECK) >= enough, "traffic")
            return read()

        # The warm-up includes the time in which its own drops come to be counted.
        began, first = after(5, read()[1])
        ended, last = after(6, first)

    depths = {d: n - first.queue_depths[d] for d, n in sorted(last.queue_depths.items())}
    mean = sum(depth * count for depth, count in depths.items()) / sum(depths.values())
    utilization = (last.sent_bytes - first.sent_bytes) * 8e3 / (ended - began) / RATE
    p99, drops = percentile(depths, 0.99), last.drops - first.drops
    notifications = last.notifications - first.notifications
    print(
        f"\n{chip} on {target}, sampling {sampling}: utilization {utilization:.3f}, queue mean "
        f"{mean:.1f} and p99 {p99} packets, {drops} drops, {notifications} notifications"
    )
    assert 0.90 <= utilization < 1.02
    assert mean <= 2 * QEQ
    assert p99 <= 4 * QEQ
    assert drops == 0
    assert notifications > 50
