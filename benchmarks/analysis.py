"""DCTCP's limit cycle from Quench, beside the same model and method in SciPy at equal accuracy.

Both find the fixed point of the return map by Newton's method, with the switches of the marking
located exactly. SciPy gets its quickest solver and loosest tolerance that are no less accurate,
judged against a far tighter run. Neither time includes starting a process.

It needs SciPy, and `cargo build --release --example cycle`.
"""

import json
import math
import subprocess
import sys
import timeit
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import process_time
from typing import Any

from scipy.integrate import solve_ivp
from scipy.linalg import eigvals, solve

CYCLE = Path(__file__).resolve().parent.parent / "target" / "release" / "examples" / "cycle"
CAPACITY, RTT, K, G = 10e9 / 12e3, 100e-6, 65, 1 / 16
IN_FLIGHT = CAPACITY * RTT + K
DIFFERENCE_STEP = 1e-5
MIN_SPEEDUP = 20

Vector = list[float]


@dataclass
class Model:
    """The normalized fluid model. Its state is the window, alpha, the queue and its integral."""

    window: float
    method: str
    tolerance: float

    def integrate(
        self, state: Vector, marked: int, until: int | None
    ) -> tuple[float, Vector, Vector]:
        """Runs for one lag, or until the queue passes K in the direction given.

        Returns the time taken, the state, and the queue wherever it turned round.
        """

        def slope(_: float, x: Vector) -> Vector:
            rounds = 1 / (1 + x[2])
            growth = (1 - x[0] * x[1] * marked / 2) * rounds
            return [growth, G * (marked - x[1]) * rounds, x[0] * rounds / self.window - 1, x[2]]

        def turn(_: float, x: Vector) -> float:
            return x[0] - self.window * (1 + x[2])

        def crossing(_: float, x: Vector) -> float:
            return x[2]

        vars(crossing).update(terminal=True, direction=until)
        span, events = ((0, 1), [turn]) if until is None else ((0, 1e4), [turn, crossing])
        accuracy = {"rtol": self.tolerance, "atol": self.tolerance / 100}
        run = solve_ivp(slope, span, state, self.method, events=events, **accuracy)
        return run.t[-1], list(run.y[:, -1]), [x[2] for x in run.y_events[0]]

    def return_map(self, point: Vector) -> tuple[Vector, Vector]:
        """Follows one cycle, between two falls through K. Returns its end point and its figures."""
        state, period, turns = [self.window - math.exp(point[0]), math.exp(point[1]), 0, 0], 0.0, []
        for marked, until in ((1, None), (0, 1), (0, None), (1, -1)):
            time, state, more = self.integrate(state, marked, until)
            period += time
            turns += more
        queue = [K + IN_FLIGHT * value for value in (min(turns), max(turns), state[3] / period)]
        end = [math.log(self.window - state[0]), math.log(state[1])]
        return end, [*queue, period * IN_FLIGHT / CAPACITY]

    def cycle(self) -> Vector:
        """Returns the least, greatest and mean queue in packets, and the period in seconds."""
        point, _ = self.return_map([math.log(0.5 - 1 / self.window), math.log(2 / self.window) / 2])
        for _round in range(20):
            end, figures = self.return_map(point)
            shifted = [
                self.return_map([point[0] - DIFFERENCE_STEP, point[1]]),
                self.return_map([point[0], point[1] - DIFFERENCE_STEP]),
            ]
            jacobian = [
                [(end[row] - near[row]) / DIFFERENCE_STEP for near, _ in shifted] for row in (0, 1)
            ]
            if math.dist(end, point) < max(1e-7, self.tolerance):
                assert max(abs(eigvals(jacobian))) < 1
                return figures
            matrix = [[(row == at) - jacobian[row][at] for at in (0, 1)] for row in (0, 1)]
            step = solve(matrix, [end[0] - point[0], end[1] - point[1]])
            scale = 1 / max(1, math.hypot(*step))
            point = [point[0] + scale * step[0], point[1] + scale * step[1]]
        return [math.inf] * 4


def error(figures: Vector, exact: Vector) -> float:
    return max(abs(value / truth - 1) for value, truth in zip(figures, exact, strict=True))


def compare(flows: int) -> float:
    window = IN_FLIGHT / flows
    exact = Model(window, "DOP853", 1e-12).cycle()
    ours: dict[str, Any] = json.loads(subprocess.check_output([CYCLE, str(flows)]))
    allowed = error(ours["figures"], exact)
    candidates = []
    for method in ("RK45", "DOP853", "LSODA"):
        models = (Model(window, method, 10 ** (-half / 2)) for half in range(8, 25))
        model = next(model for model in models if error(model.cycle(), exact) <= allowed)
        candidates.append(
            (median(timeit.repeat(model.cycle, timer=process_time, number=1, repeat=7)), model)
        )
    seconds, model = min(candidates, key=lambda candidate: candidate[0])
    ratio: float = seconds / ours["steady_s"]
    print(
        f"{flows} flows, error {allowed:.0e}: Quench {ours['steady_s'] * 1e3:.2f} ms, "
        f"SciPy {seconds * 1e3:.1f} ms ({model.method}, {model.tolerance:.0e}), {ratio:.0f} times. "
        f"The least K takes Quench {ours['least_k_s'] * 1e3:.2f} ms."
    )
    return ratio


if __name__ == "__main__":
    if min(compare(flows) for flows in (2, 10, 40)) < MIN_SPEEDUP:
        sys.exit(f"under the target of {MIN_SPEEDUP} times")
