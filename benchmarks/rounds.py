"""Measures several things in turn, and compares them."""

import statistics
from collections.abc import Callable, Mapping
from typing import TypeVar

ROUNDS = 5
T = TypeVar("T")


def interleaved(works: Mapping[str, Callable[[], T]], rounds: int = ROUNDS) -> dict[str, list[T]]:
    turns = [{name: work() for name, work in works.items()} for _ in range(rounds)]
    return {name: [turn[name] for turn in turns] for name in works}


def spread(values: list[float]) -> str:
    middle, least, most = (
        f"{float(f'{of(values):.3g}'):g}" for of in (statistics.median, min, max)
    )
    return f"{middle} ({least} to {most})"


def show(title: str, unit: str, figures: Mapping[str, list[float]]) -> None:
    """Each ratio is to the first figure of its own round."""
    print(f"\n{title}, in {unit}")
    first = next(iter(figures.values()))
    for name, values in figures.items():
        ratios = [value / base for value, base in zip(values, first, strict=True)]
        ratio = "" if values is first else f"ratio {spread(ratios)}"
        print(f"  {name:<24}{spread(values):<28}{ratio}".rstrip(), flush=True)
