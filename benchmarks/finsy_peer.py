"""The peer of scale.py: a finsy script that sets K on every port of every switch of a fabric.

It prints the CPU seconds of each change. Starting, connecting and reading P4Info are left out.
"""

import asyncio
import json
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import finsy as fy


async def set_k(switch: fy.Switch, ports: list[dict[str, Any]], k: int) -> None:
    action = fy.P4TableAction("quench_mark", min=k, max=k, slope=0, at_dequeue=0)
    matches = (fy.P4TableMatch({"port": port["id"], "class": 0}) for port in ports)
    marks = [fy.P4TableEntry("quench_ecn", match=m, action=action) for m in matches]
    await switch.modify(marks + [protection(port["id"], k) for port in ports])


def protection(port: int, k: int) -> Any:
    """Builds a port's entry of `quench_groups`, whose limits for unresponsive traffic follow K."""
    group = {"queue_index": port, "salt": port, "group": 0, "unresponsive": 127}
    group |= {"marks": 1, "notifies": 0, "offset": 0, "shares_link": 0}
    meters = {"window": 10, "listed_offset": 0, "per_frame": 0, "per_byte": 1 << 18}
    limits = {"own_limit": k, "others_limit": k, "least_waiting": k // 4, "most_depth": 4 * k}
    action = fy.P4TableAction("quench_join", **group, **meters, **limits)
    return fy.P4TableEntry("quench_groups", match=fy.P4TableMatch({"port": port}), action=action)


async def main(fabric: Path, values: list[int]) -> None:
    async with AsyncExitStack() as stack:
        switches = []
        for described in json.loads(fabric.read_text())["switches"]:
            # With no `p4info`, finsy takes the running pipeline's and pushes nothing.
            switch = fy.Switch(described["name"], described["address"], fy.SwitchOptions())
            switches.append((await stack.enter_async_context(switch), described["ports"]))
        for k in values:
            before = time.process_time()
            # All at once, the first writes would pass their deadline while the last are encoded.
            for first in range(0, len(switches), 100):
                batch = switches[first : first + 100]
                await asyncio.gather(*(set_k(switch, ports, k) for switch, ports in batch))
            print(time.process_time() - before, flush=True)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), [int(k) for k in sys.argv[2:]]))
