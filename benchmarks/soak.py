"""Kills controllers in the middle of their work, and checks what is left.

It fails if a revision is lost or a switch does not converge, and prints how long takeovers take.
"""

import argparse
import contextlib
import random
import shutil
import statistics
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc

from harness import BMV2, isolate, wait_for
from harness.api import channel, generated
from harness.etcd import Etcd, TcpProxy, await_leader
from harness.fleet import Fleet, ecn_policy

SWITCHES = 3


def apply(address: str, k: int, timeout: float = 20) -> int | None:
    """Applies a policy, and returns its revision if the controller acknowledged one."""
    v1 = generated()
    with channel(address) as link, contextlib.suppress(grpc.RpcError):
        request = v1.ApplyPolicyRequest(text=ecn_policy(k), message=str(k))
        return int(v1.ControllerStub(link).ApplyPolicy(request, timeout=timeout).revision)
    return None


def audit(fleet: Any, controller: Any, acknowledged: dict[int, int]) -> int:
    """Checks the history against what was acknowledged, and the switches against the history."""
    history = controller.history()
    newest = history[0]["revision"]
    assert [record["revision"] for record in history] == list(range(newest, 0, -1))
    messages = {record["revision"]: record["message"] for record in history}
    assert all(messages[revision] == str(k) for revision, k in acknowledged.items())
    k = int(messages[newest])
    assert controller.cli("policy", "get").stdout == ecn_policy(k)
    controller.await_switches(*[newest] * SWITCHES)
    wait_for(lambda: fleet.thresholds() == [{k}] * SWITCHES, "the switches' own tables")
    return k


def kills(fleet: Any, count: int, rng: random.Random) -> None:
    controller = fleet.start(SWITCHES)
    began = time.monotonic()
    acknowledged = {apply(controller.address, k) or 0: k for k in range(190, 195)}
    span = (time.monotonic() - began) / len(acknowledged)
    outcomes: Counter[str] = Counter()
    with ThreadPoolExecutor() as pool:
        for turn in range(count):
            k = turn % 190
            call = pool.submit(apply, controller.address, k)
            time.sleep(rng.uniform(0, span))
            controller.stop()
            revision = call.result()
            touched = any(k in held for held in fleet.thresholds())
            controller.start()
            acknowledged |= {revision: k} if revision else {}
            stored = audit(fleet, controller, acknowledged) == k
            assert stored or not touched, "a switch got a revision that was not stored"
            early = "before the commit"
            outcome = "after the answer" if revision else "between the two" if stored else early
            outcomes[outcome] += 1
            # The kills are kept around the call, however long that takes on this machine.
            span *= 0.9 if revision else 1.03
    print(f"{count} kills, no revision lost or half stored: {dict(outcomes)}")


def takeovers(fleet: Any, count: int, rng: random.Random) -> None:
    for _ in range(SWITCHES):
        fleet.add_switch()
    etcd = Etcd(fleet, 3)
    links = [TcpProxy(address) for address in etcd.addresses]
    controllers = [fleet.controller("--etcd", link.address, "--sweep", "1s") for link in links]
    acknowledged: dict[int, int] = {}
    for fault in ("killed", "paused", "cut off"):
        seconds = []
        for turn in range(count):
            old = await_leader(controllers)
            others = [one for one in controllers if one is not old]
            acknowledged[apply(old.address, 2 * turn) or 0] = 2 * turn
            time.sleep(rng.uniform(0, 0.5))
            with contextlib.ExitStack() as recovery:
                began = time.monotonic()
                if fault == "killed":
                    old.stop()
                    recovery.callback(old.start)
                elif fault == "paused":
                    recovery.enter_context(old.paused())
                else:
                    recovery.enter_context(links[controllers.index(old)].cut())
                successor = await_leader(others)
                acknowledged[apply(successor.address, 2 * turn + 1) or 0] = 2 * turn + 1
                seconds.append(time.monotonic() - began)
            assert apply(old.address, 199, timeout=2) is None, "the old leader took a revision"
            assert audit(fleet, successor, acknowledged) == 2 * turn + 1
        print(
            f"leader {fault} {count} times: the next had a revision on every switch after"
            f" {statistics.median(seconds):.2f} s (median), {max(seconds):.2f} s (worst)"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--takeovers", type=int, default=20, help="of each kind")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--switch", default="bmv2" if shutil.which(BMV2) else "embedded")
    arguments = parser.parse_args()
    isolate()
    generated()
    print(f"{SWITCHES} switches: {arguments.switch}")
    for part, count in ((kills, arguments.kills), (takeovers, arguments.takeovers)):
        with (
            tempfile.TemporaryDirectory() as folder,
            Fleet(Path(folder), arguments.switch) as fleet,
        ):
            if count:
                part(fleet, count, random.Random(arguments.seed))


if __name__ == "__main__":
    main()
