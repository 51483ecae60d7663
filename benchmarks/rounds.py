"""Measures several things in turn, and compares them."""

import statistics
from collections.abc import Callable, Mapping
from typing import TypeVar

ROUNDS = 5
T = TypeVar("T")


def interleaved(
    measurements: Mapping[str, Callable[[], T]], rounds: int = ROUNDS
) -> dict[str, list[T]]:
    """Takes the measurements in turn, so that a change in the machine's speed affects all alike."""
    results = [{name: measure() for name, measure in measurements.items()} for _ in range(rounds)]
    return {name: [result[name] for result in results] for name in measurements}


def spread(values: list[float]) -> str:
    middle, low, high = (f"{float(f'{of(values):.3g}'):g}" for of in (statistics.median, min, max))
    return f"{middle} ({low} to {high})"


def show(title: str, unit: str, figures: Mapping[str, list[float]]) -> None:
    """Prints each measurement's spread, and its ratio to the first one of the same round."""
    print(f"\n{title}, in {unit}")
    first = next(iter(figures.values()))
    for name, values in figures.items():
        ratios = [value / base for value, base in zip(values, first, strict=True)]
        ratio = "" if values is first else f"ratio {spread(ratios)}"
        print(f"  {name:<24}{spread(values):<28}{ratio}".rstrip(), flush=True)
