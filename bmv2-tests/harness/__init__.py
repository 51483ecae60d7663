"""What the tests share. They see the product only as a user does."""

import os
import re
import subprocess
import time
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).resolve().parents[2]
QUENCH = os.environ.get("QUENCH", str(ROOT / "target" / "release" / "quench"))
BMV2 = "simple_switch_grpc"


def run(*command, status=0, **options):
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False, **options)
    assert done.returncode == status, f"{words}:\n{done.stdout}{done.stderr}"
    return done


def quench(*arguments, **options):
    return run(QUENCH, *arguments, **options)


def wait_for(condition, what, patience=40):
    """Gives the first true value of `condition`."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {patience} s for {what}"
        time.sleep(0.03)
    return value


class Process:
    """A process that ends with the tests, and logs to a file."""

    def __init__(self, log, *command):
        self.log = log
        with log.open("w") as output:
            words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
            self.child = subprocess.Popen(words, stdout=output, stderr=output)

    def printed(self, pattern):
        return wait_for(lambda: re.search(pattern, self.log.read_text(), re.M), pattern)

    def stop(self):
        self.child.kill()
        self.child.wait()


class Metrics:
    """One scrape."""

    def __init__(self, text):
        families = text_string_to_metric_families(text)
        self.samples = [sample for family in families for sample in family.samples]

    @classmethod
    def of(cls, url):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url, timeout=10) as page:
            return cls(page.read().decode())

    def values(self, name, **labels):
        wanted = {key: str(value) for key, value in labels.items()}.items()
        return [s.value for s in self.samples if s.name == name and wanted <= s.labels.items()]

    def sum(self, name, **labels):
        return sum(self.values(name, **labels))


def await_queue(url, low, high, **labels):
    """Waits for two spans of 4,000 packets in a row whose mean queue is `low` to `high`."""

    def totals():
        page = Metrics.of(url)
        return [page.sum(f"quench_queue_depth_bytes_{part}", **labels) for part in ("sum", "count")]

    means, before = [], totals()

    def settled():
        nonlocal before
        now = totals()
        if now[1] - before[1] >= 4000:
            means.append(round((now[0] - before[0]) / (now[1] - before[1]) / 1500))
            before = now
        return len(means) > 1 and all(low <= mean <= high for mean in means[-2:])

    try:
        wait_for(settled, "the queue")
    except AssertionError:
        raise AssertionError(f"the queue was never {low} to {high}, but {means}") from None
