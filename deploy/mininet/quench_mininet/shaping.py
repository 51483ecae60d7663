"""What one end of a link does to the frames that it sends, read from TCLink's options or ours."""

import json
import re
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from .daemon import quench, run
from .errors import QuenchError

# Each group has the names of one setting.
OPTIONS = (("rate", "bw"), ("buffer", "max_queue_size"), ("delay",), ("jitter",), ("loss",))
BITS_PER_SECOND = {"b/s": 1, "kb/s": 10**3, "Mb/s": 10**6, "Gb/s": 10**9, "Tb/s": 10**12}
# As in tc, a time with no unit is in microseconds.
NANOSECONDS = {"ns": 1, "us": 10**3, "µs": 10**3, "": 10**3, "ms": 10**6, "s": 10**9}
MAX_DELAY_NS = 3600 * 10**9
NUMBER = r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?)\s*"


@dataclass(frozen=True)
class Impairment:
    delay_ns: int = 0
    jitter_ns: int = 0
    loss_percent: float = 0


@dataclass(frozen=True)
class Shaping:
    """A `rate_bps` or a `buffer` of None stands for the network's default."""

    rate_bps: int | None = None
    buffer: str | None = None
    impairment: Impairment = Impairment()

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> "Shaping | None":
        """Removes the options of shaping from `options`, and returns None if there were none."""
        given = {name: options.pop(name, None) for names in OPTIONS for name in names}
        if all(value is None for value in given.values()):
            return None
        for names in OPTIONS:
            if sum(given[name] is not None for name in names) > 1:
                raise QuenchError(f"`{'` and `'.join(names)}` are one setting; give one of them")
        rate = bits_per_second(str(given["rate"])) if given["rate"] else None
        if given["bw"] is not None:
            rate = round(1e6 * _number("bw", given["bw"], "", 1e-6, 1e9, "Mb/s, such as 10"))
        buffer = str(given["buffer"]) if given["buffer"] else None
        if given["max_queue_size"] is not None:
            size = _number("max_queue_size", given["max_queue_size"], "", 1, 1e9, "packets")
            buffer = f"{size:.0f} pkt"
        loss = _number("loss", given["loss"] or 0, "%?", 0, 100, "percent from 0 to 100")
        delay, jitter = (_nanoseconds(name, given[name] or 0) for name in ("delay", "jitter"))
        return cls(rate, buffer, Impairment(delay, jitter, loss))


def _number(name: str, value: object, unit: str, low: float, high: float, meaning: str) -> float:
    found = re.fullmatch(NUMBER + unit, str(value))
    if not found or not low <= float(found[1]) <= high:
        raise QuenchError(f"`{name}` cannot be {value!r}; write a number of {meaning}")
    return float(found[1])


def _nanoseconds(name: str, value: object) -> int:
    found = re.fullmatch(NUMBER + r"(?:([nuµm]?s)(?:ecs?)?)?\s*", str(value).lower())
    if found and (time := float(found[1]) * NANOSECONDS[found[2] or ""]) <= MAX_DELAY_NS:
        return round(time)
    raise QuenchError(f"`{name}` cannot be {value!r}; write a time up to an hour, such as '1 ms'")


@cache
def bits_per_second(rate: str) -> int:
    found = re.fullmatch(rf"(\d+\.?\d*) ({'|'.join(BITS_PER_SECOND)})", rate)
    number, unit = found.groups() if found else _as_quench_prints(rate).split()
    if (bits := round(float(number) * BITS_PER_SECOND[unit])) == 0:
        raise QuenchError(f"a rate of {rate} carries nothing; write one such as '10 Mb/s'")
    return bits


def _as_quench_prints(rate: str) -> str:
    """Has `quench` read a rate, so that a link takes every spelling that a fabric file does."""
    port = {"id": 1, "rate": rate, "peer": "h"}
    switch = {"name": "s", "address": "127.0.0.1:1", "target": "embedded", "ports": [port]}
    host = {"name": "h", "mac": "02:00:00:00:00:01"}
    with tempfile.TemporaryDirectory() as folder:
        fabric, policy = Path(folder, "fabric.json"), Path(folder, "policy.json")
        fabric.write_text(json.dumps({"version": 1, "switches": [switch], "hosts": [host]}))
        policy.write_text(json.dumps({"version": 1}))
        try:
            check = ["policy", "check", str(policy), "--fabric", str(fabric), "--json"]
            return str(json.loads(run(None, quench(), *check))["hosts"][0]["rate"])
        except QuenchError as error:
            raise QuenchError(re.sub(r"^\S+:\d+:\d+: ", "", str(error))) from None
