"""Warns when a switch nears its *ceiling*, the most that it can carry on this machine's CPU."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .errors import warn
from .switch import QuenchSwitch

# As in the lab, results are suspect once the load is over this share of the ceiling.
MAX_SHARE_OF_CEILING = 0.7
# Below this rate a switch is busy with something else, such as loading its program.
MIN_FRAMES_PER_SECOND = 1000
PERIOD_S = 2
REPEAT_AFTER_S = 60


@dataclass(frozen=True)
class Reading:
    time_s: float
    # For each thread, the time for which it has run or has waited for a processor.
    busy_s: dict[str, float]
    received_frames: int
    received_bytes: int


def read(switch: QuenchSwitch) -> Reading | None:
    """Returns None if the switch is not running."""
    if not (daemon := switch.daemon):
        return None
    process, busy = Path(f"/proc/{daemon.pid}"), {}
    with suppress(OSError):
        for thread in (process / "task").iterdir():
            with suppress(OSError):
                ran, waited, _ = (thread / "schedstat").read_text().split()
                busy[thread.name] = (int(ran) + int(waited)) / 1e9
        rows = [row.split(":") for row in (process / "net/dev").read_text().splitlines()[2:]]
        ports = [counts.split() for name, counts in rows if name.strip() != "lo"]
        size, frames = (sum(int(port[column]) for port in ports) for column in (0, 1))
        return Reading(time.monotonic(), busy, frames, size)
    return None


def overload(name: str, first: Reading, last: Reading) -> str | None:
    """Describes the load between two readings, if it was near the ceiling.

    A switch is at its ceiling when one of its threads never sleeps. That covers a switch that is
    too slow, and a machine that is too busy to run it.
    """
    span = last.time_s - first.time_s
    threads = first.busy_s.keys() & last.busy_s.keys()
    busy = max((last.busy_s[it] - first.busy_s[it] for it in threads), default=0) / span
    frames = (last.received_frames - first.received_frames) / span
    if busy <= MAX_SHARE_OF_CEILING or frames < MIN_FRAMES_PER_SECOND:
        return None
    megabits = 8e-6 * (last.received_bytes - first.received_bytes) / span
    return (
        f"the CPU may limit this network: {name} is near its ceiling, and was busy for "
        f"{min(busy, 1):.0%} of the time with {megabits:.0f} Mb/s in {frames:.0f} packets a "
        "second; lower the rates of the links or of the traffic"
    )


class LoadWindow:
    """The load of some switches, from the creation of this object on."""

    def __init__(self, switches: list[QuenchSwitch]):
        self._first = {switch: read(switch) for switch in switches}

    def overloads(self) -> dict[str, str]:
        """Returns a warning for each switch that has been near its ceiling."""
        return {
            switch.name: warning
            for switch, first in self._first.items()
            if first and (last := read(switch)) and (warning := overload(switch.name, first, last))
        }


class LoadMonitor:
    """Watches the switches that `switches` lists, in a thread of its own."""

    def __init__(self, switches: Callable[[], list[QuenchSwitch]]):
        self._switches = switches
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        quiet_until: dict[str, float] = {}
        while True:
            window = LoadWindow(self._switches())
            if self._stopped.wait(PERIOD_S):
                return
            for name, warning in window.overloads().items():
                if time.monotonic() >= quiet_until.get(name, 0):
                    quiet_until[name] = time.monotonic() + REPEAT_AFTER_S
                    warn(warning)

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()
