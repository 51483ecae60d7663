"""Runs a program, and measures its time and its peak memory."""

import json
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

from rounds import show

from harness import run


@dataclass
class Run:
    seconds: float
    megabytes: float
    output: str

    @property
    def result(self) -> Any:
        return json.loads(self.output[self.output.index("{") :])


def timed(command: list[Any], folder: Path | None = None) -> Run:
    # A child of this process would count Python's memory as its own.
    began = monotonic()
    done = run("/usr/bin/time", "--format=%M", *command, cwd=folder, timeout=1800)
    return Run(monotonic() - began, int(done.stderr.split()[-1]) * 1024 / 1e6, done.stdout)


def show_runs(title: str, runs: dict[str, list[Run]]) -> None:
    show(title, "s", {name: [one.seconds for one in each] for name, each in runs.items()})
    show(title, "MB", {name: [one.megabytes for one in each] for name, each in runs.items()})
