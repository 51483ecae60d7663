"""Slows a live test down until the switch can carry its traffic on this machine.

A test states its load at its nominal rates, and builds its scenario with the `Pace` that it gets:

    pace = choose_pace(target, load=100)
    result = measure(pace.scenario(tmp_path, QCN, rate=100, rtt=2), target)

A slowdown of 2 runs that at 50 Mb/s and 4 ms. As many packets are then in flight, and Quench's
default constants follow the link's rate, so the test's bounds on queues and shares stay as they
are. The warm-up doubles too, as the loop needs as many round trips to settle. The measurement
keeps its length, which keeps the tests' duration in bounds.
"""

import functools
import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from . import ROOT
from .lab import measure, scenario

# The lab suspects the CPU when a load is over 70% of the ceiling, and the speed of shared cores
# can halve after the ceiling was measured.
MAX_SHARE_OF_CEILING = 0.7 / 2
# Fixed steps give round rates, and let most runs on one machine use the same ones.
SLOWDOWNS = (1, 1.25, 2, 2.5, 4, 5, 8, 10)
CEILING_PROBES = 4


@functools.cache
def ceiling(target: str) -> float:
    """The lowest of a few readings of the lab's `ceiling_bps` for this kind of switch, in Mb/s."""
    with tempfile.TemporaryDirectory() as folder:
        path = scenario(Path(folder), senders=1, rate=1, seconds=(0.1, 0))
        return min(measure(path, target)["ceiling_bps"] for _ in range(CEILING_PROBES)) / 1e6


@dataclass(frozen=True)
class Pace:
    """Turns a test's nominal rates and times into those that it runs with."""

    slowdown: float

    def rate(self, nominal: float) -> float:
        return nominal / self.slowdown

    def time(self, nominal: float) -> float:
        return nominal * self.slowdown

    def seconds(self, duration: float, warmup: float) -> tuple[float, float]:
        """The duration and the warm-up of a run whose measurement keeps its length."""
        return duration - warmup + self.time(warmup), self.time(warmup)

    def scenario(
        self,
        folder: Path,
        profile: str = "",
        kind: str = "tcp",
        senders: int = 4,
        rate: float = 50,
        rtt: float = 2,
        seconds: tuple[float, float] = (7, 3),
        **keys: object,
    ) -> Path:
        """Writes `lab.scenario` at this pace. The other `keys` are written as they are."""
        scaled = self.rate(rate), self.time(rtt), self.seconds(*seconds)
        return scenario(folder, profile, kind, senders, *scaled, **keys)

    def example(self, folder: Path, name: str) -> Path:
        """Copies the scenario `examples/NAME.yaml` at this pace, with the files that it names."""
        examples = shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
        path = examples / f"{name}.yaml"
        text = self._scale_links(path.read_text())
        if named := re.search(r"\{fabric: (\S+)\}", text):
            fabric = examples / named[1]
            fabric.write_text(self._scale_links(fabric.read_text()))
        times = re.search(r"duration: (\d+) s\nwarmup: (\d+) s", text)
        assert times, f"{name}.yaml must give its duration and then its warm-up, in seconds"
        duration, warmup = self.seconds(int(times[1]), int(times[2]))
        path.write_text(text.replace(times[0], f"duration: {duration:g} s\nwarmup: {warmup:g} s"))
        return path

    def _scale_links(self, text: str) -> str:
        text = re.sub(r"([\d.]+) Mb/s", lambda rate: f"{self.rate(float(rate[1])):g} Mb/s", text)
        return re.sub(r"([\d.]+) ms", lambda time: f"{self.time(float(time[1])):g} ms", text)


NOMINAL = Pace(1)


def choose_pace(target: str, load: float) -> Pace:
    """The fastest pace, up to the nominal one, at which the switch has CPU to spare.

    `load` is what the switches forward at the nominal rates, in Mb/s. Count a flow once for each
    switch on its path, because all the switches of a lab share the same cores.
    """
    limit = MAX_SHARE_OF_CEILING * ceiling(target)
    measured = f"the ceiling of {target} is {ceiling(target):.0f} Mb/s"
    slowdown = next((step for step in SLOWDOWNS if load / step <= limit), None)
    assert slowdown, f"{measured}, which is too low for a test of {load:g} Mb/s; free some CPU"
    print(f" {measured}, so a load of {load:g} Mb/s runs at {load / slowdown:g} Mb/s ")
    return Pace(slowdown)
