"""How the controller's start, reload and takeover grow with a routed fabric.

No switch answers, so this is the work before the first write: reading, routing and storing.
"""

import argparse
import json
import signal
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

from scale import Cost, cpu_seconds

from harness import isolate, wait_for
from harness.etcd import Etcd
from harness.fat_tree import fat_tree
from harness.fleet import Fleet, ecn_policy

PODS = (26, 57)


def cost_until(controller: Any, logged: str, since: Cost) -> Cost:
    wait_for(lambda: logged in controller.log.read_text(), logged, timeout=120)
    return Cost(cpu_seconds(controller) - since.cpu, time.monotonic() - since.wall)


def clocks(controller: Any) -> Cost:
    return Cost(cpu_seconds(controller), time.monotonic())


def measure(fleet: Any, pods: int) -> dict[str, Cost]:
    """Measures a start, a reload that removes one link, and a takeover.

    The second controller has read the fabric file from before the reload.
    """
    fleet.fabric.write_text(json.dumps(fabric := fat_tree(pods)))
    (policy := fleet.folder / "policy.yaml").write_text(ecn_policy(65))
    flags = ["--policy", policy, "--etcd", Etcd(fleet).addresses[0]]
    since = Cost(0, time.monotonic())
    costs = {"start": cost_until(first := fleet.controller(*flags), "leading", since)}
    second = fleet.controller(*flags)

    del fabric["switches"][-1]["ports"][-1]["peer"]
    fleet.fabric.write_text(json.dumps(fabric))
    since = clocks(first)
    first.signal(signal.SIGHUP)
    costs["reload"] = cost_until(first, "revision 2 is stored", since)

    since = clocks(second)
    first.signal(signal.SIGTERM)
    return costs | {"takeover": cost_until(second, "leading", since)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    count = parser.parse_args().runs
    isolate()
    for pods in PODS:
        runs = []
        for _ in range(count):
            with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
                runs.append(measure(fleet, pods))
        switches = fat_tree(pods)["switches"]
        print(f"{len(switches)} switches, {sum(len(one['ports']) for one in switches)} ports")
        for name in runs[0]:
            wall = statistics.median(run[name].wall for run in runs)
            cpu = statistics.median(run[name].cpu for run in runs)
            print(f"  {name}: {wall:.2f} s, and {cpu:.2f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
