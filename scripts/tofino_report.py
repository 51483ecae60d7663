"""Sums up the Tofino compiler's report on a program."""

from pathlib import Path


def summary(output: Path) -> str:
    return ""
