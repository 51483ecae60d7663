"""PFC on embedded switches in the lab, under real traffic. `-s` prints the manual's figures."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import ROOT, quench, wait_for
from harness.lab import Lab, measure, policy, scenario

pytestmark = pytest.mark.full

EXAMPLE = ROOT / "examples/pfc.yaml"
LOSSLESS = "queue: {id: 3, lossless: true}"
FLOOD = """
import socket, time
flood, end = socket.socket(type=socket.SOCK_DGRAM), time.monotonic() + 12
while time.monotonic() < end:
    flood.sendto(bytes(1472), ("10.0.0.3", 9))
"""


def test_senders_that_ignore_marks_lose_nothing_as_in_the_simulator():
    live, simulated = (
        measure(EXAMPLE, "embedded"),
        json.loads(quench("sim", EXAMPLE, "--json").stdout),
    )
    for result in (live, simulated):
        shares = [port["pfc"]["pausing_share"] for port in result["ports"] if port["peer"] != "h5"]
        print(f" {result['pauses']} pauses, pausing {shares}, utilization {result['utilization']} ")
        assert (result["drops"], result["warmup_drops"]) == (0, 0)
        assert result["utilization"] > 0.95
        # Four senders at the link's rate each get a quarter of it.
        assert shares == pytest.approx([0.75] * 4, abs=0.05)


def test_pauses_spread_over_a_trunk(tmp_path):
    links = "rate: 20 Mb/s, uplink_rate: 80 Mb/s, link_delay: 100 us, buffer: 50 pkt"
    topology = f"{{kind: dumbbell, senders: 3, receivers: 1, {links}}}"
    result = measure(scenario(tmp_path, LOSSLESS, "udp", topology=topology), "embedded")
    (trunk,) = (port for port in result["ports"] if port["peer"].startswith("s2"))
    assert (result["drops"], result["warmup_drops"]) == (0, 0)
    assert trunk["pfc"]["paused_share"] == pytest.approx(0.75, abs=0.1)


def test_the_lab_refuses_bmv2():
    refusal = quench("lab", "run", EXAMPLE, "--switch", "bmv2", status=2).stderr
    assert "--switch embedded" in refusal


def test_a_guard_undoes_a_rollout_that_makes_ports_pause(tmp_path):
    (path := tmp_path / "lossless.yaml").write_text(policy(LOSSLESS))
    with (
        Lab(scenario(tmp_path, senders=2, rate=20), "embedded") as lab,
        ThreadPoolExecutor() as pool,
    ):
        for host in ("h1", "h2"):
            pool.submit(lab.python, host, FLOOD)
        wait_for(lambda: lab.metrics().sum("quench_drops_total"), "the queue to overflow")
        flags = ["--canary", "s1", "--soak", "2s", "--max-queue-rise=off", *lab.name]
        assert "pauses its peer rose" in quench("policy", "apply", path, *flags, status=1).stderr
