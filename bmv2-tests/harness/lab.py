"""Writes scenarios, runs them with `quench lab run`, and drives labs that stay up."""

import json
import os
import signal
import sys
import uuid
from pathlib import Path

from . import Metrics, quench

DCTCP = "ecn: {k: 20 pkt}, sender: dctcp"
QCN = "qcn: {qeq: 22 pkt}"
# Each closed loop has its profile and its traffic, and then its targets: the range of the mean
# queue, the greatest p99 queue, and the least Jain index.
LOOPS = {
    "dctcp": (DCTCP, "tcp", (0, 25), 40, 0.97),
    "qcn-udp": (QCN, "udp", (11, 33), 55, 0.95),
    "qcn-cubic": (QCN, "tcp", (11, 33), 55, 0.93),
}


def missed_targets(loop, result, scale=1):
    """Returns the targets of `loop` that a run missed. The queue's grow with `scale`."""
    (low, high), p99, jain = LOOPS[loop][2:]
    figures = result | result["queue_packets"]
    met = {
        "utilization": figures["utilization"] >= 0.95,
        "mean": low <= figures["mean"] / scale <= high,
        "p99": figures["p99"] / scale <= p99,
        "drops": figures["drops"] == 0,
        "jain": figures["jain"] >= jain,
        "cpu_limited": not figures["cpu_limited"],
    }
    return [f"{key} {figures[key]}" for key, is_met in met.items() if not is_met]


def policy(profile):
    return f"{{version: 1, profiles: {{p: {{{profile}}}}}, apply: [{{profile: p}}]}}"


def scenario(folder, profile="", kind="tcp", senders=4, rate=50, rtt=2, seconds=(7, 3), **keys):
    """Writes a scenario with a star topology, and returns its path.

    `rate` is in Mb/s, `rtt` is in ms, and `seconds` is the duration and the warm-up. `keys` add
    keys to the file, or replace them.
    """
    links = f"rate: {rate} Mb/s, rtt: {rtt} ms, buffer: 200 pkt"
    lines = {
        "version": 1,
        "topology": f"{{kind: star, senders: {senders}, {links}}}",
        "policy": policy(profile),
        "traffic": f"[{{kind: {kind}, from: senders, to: receiver}}]",
        "duration": f"{seconds[0]} s",
        "warmup": f"{seconds[1]} s",
    }
    path = folder / f"{uuid.uuid4().hex}.yaml"
    path.write_text("".join(f"{key}: {value}\n" for key, value in (lines | keys).items()))
    return path


def measure(path, target, *flags):
    """Runs a scenario and returns its result. It retries if the machine itself stalled."""
    for _ in range(3):
        result = json.loads(quench("lab", "run", path, "--switch", target, "--json", *flags).stdout)
        is_late = any("came into force" in warning for warning in result["warnings"])
        if result["paused_s"] < 0.3 and not is_late:
            break
    return result


def print_figures(result):
    queue = result["queue_packets"]
    print(
        f" utilization {result['utilization']:.3f}, mean {queue['mean']:.1f}, p99 {queue['p99']},"
        f" drops {result['drops']}, jain {result['jain']:.3f},"
        f" ceiling {result['ceiling_bps'] / 1e6:.0f} Mb/s, paused {result['paused_s']:.2f} s "
    )
    return result


class Lab:
    """A lab that stays up for the length of a `with` block. `info` is what `lab up` printed."""

    def __init__(self, path, target, *flags):
        self.folder, self.name = path.parent, ["--lab", f"test-{uuid.uuid4().hex[:8]}"]
        up = quench("lab", "up", path, "--switch", target, "--json", *self.name, *flags)
        self.info = json.loads(up.stdout)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        quench("lab", "down", *self.name)

    def exec(self, node, *command, **options):
        return quench("lab", "exec", *self.name, node, "--", *command, **options).stdout

    def python(self, node, code):
        return self.exec(node, sys.executable, "-c", code)

    def apply(self, profile):
        (self.folder / "next.yaml").write_text(policy(profile))
        quench(
            "policy", "apply", self.folder / "next.yaml", "--controller", self.info["controller"]
        )

    def kill_controller(self):
        """Kills the lab's controller, and returns the command that had started it."""
        pid = self.info["pid"]
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            command = Path(f"/proc/{child}/cmdline").read_text().split("\0")[:-1]
            if command[1] == "controller":
                os.kill(int(child), signal.SIGKILL)
                return command
        raise AssertionError("the lab has no controller")

    def metrics(self):
        return Metrics.of(self.info["metrics"])

    def agent_metrics(self, host):
        ask = "c = http.client.HTTPConnection('127.0.0.1', 9562); c.request('GET', '/metrics')"
        code = f"import http.client; {ask}; print(c.getresponse().read().decode())"
        return Metrics(self.python(host, code))
