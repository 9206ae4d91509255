"""The solver against numpy.sort and scipy.optimize.milp, on synthetic references.

Run alone with `python -m benchmarks.solver CONSUMERS`.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from tariffd.model import Consumers, Cost, utility, welfare
from tariffd.model.arrays import Floats
from tariffd.model.day import NO_LIMIT_WH, DaySolution, Terms, solve_day

ZONE_SIZE = 20
SLOTS = 24
REPEATS = 3
MILP_PROBLEMS = 12
LINEAR = np.linspace(0.07, 0.13, SLOTS)
TERMS = Terms(
    alpha=0.8,
    loss_aversion=1.5,
    anchor_price=0.14,
    value_scale=None,
    congestion=0.04,
    quadratic=None,
    fixed=0.0,
    inclining=False,
    price_floor=0.01,
    price_cap=None,
)


def measure(consumers: int) -> list[tuple[str, float, str]]:
    """Label, ratio and detail of each row: times faster than milp, then times the sort, twice."""
    consumers = max(consumers // ZONE_SIZE, 1) * ZONE_SIZE
    reference_wh = _references(consumers)
    small, huge = (_time_solve_and_sort(reference_wh, size) for size in (ZONE_SIZE, consumers))
    per_problem = small.solve / (consumers // ZONE_SIZE * SLOTS)
    milp_seconds, lead = _time_milp(reference_wh[:ZONE_SIZE])
    return [
        (
            f"Solver per problem at K = {ZONE_SIZE}, times faster than milp",
            milp_seconds / per_problem,
            f"{per_problem * 1e6:.2f} µs against {milp_seconds * 1e3:.1f} ms; "
            f"welfare at least {lead:.4%} higher on {MILP_PROBLEMS} problems",
        ),
        small.row(f"zones of {ZONE_SIZE}"),
        huge.row("one zone"),
    ]


class _Times(NamedTuple):
    solve: float
    sort: float
    warm_sort: float  # in place, without the cost of getting fresh memory for the result

    def row(self, shape: str) -> tuple[str, float, str]:
        detail = (
            f"{self.solve:.3f} s against {self.sort:.4f} s; "
            f"{self.solve / self.warm_sort:.0f} x a sort in place"
        )
        return f"Whole solve against numpy.sort, {shape}", self.solve / self.sort, detail


def _references(consumers: int) -> NDArray[np.int32]:
    """Homes of about 0.35 kWh an hour, which differ from each other and from hour to hour."""
    rng = np.random.default_rng(0)
    size = rng.lognormal(5.6, 0.6, (consumers, 1))
    return (size * rng.lognormal(0, 0.4, (consumers, SLOTS))).astype(np.int32)


def _solver(reference_wh: NDArray[np.int32], zone_size: int) -> Callable[[], DaySolution]:
    need_wh, max_wh = reference_wh // 2, np.full(len(reference_wh), NO_LIMIT_WH, np.int32)
    starts = np.arange(0, len(reference_wh) + 1, zone_size)

    def solve() -> DaySolution:
        solution = solve_day(reference_wh, need_wh, max_wh, starts, LINEAR, TERMS)
        if solution.failures:
            raise RuntimeError(next(iter(solution.failures.values())))
        return solution

    return solve


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _time_solve_and_sort(reference_wh: NDArray[np.int32], zone_size: int) -> _Times:
    """The best of a few alternating runs. The sort gets each problem as a contiguous row."""
    problems = reference_wh.reshape(-1, zone_size, SLOTS).transpose(0, 2, 1)
    references = problems.astype(np.float64, order="C") / 1000
    solve = _solver(reference_wh, zone_size)
    runs, scratch = [], np.empty_like(references)
    for _ in range(REPEATS):
        scratch[...] = references
        runs.append([_seconds(work) for work in (solve, lambda: np.sort(references), scratch.sort)])
    return _Times(*np.min(runs, axis=0).tolist())


def _time_milp(reference_wh: NDArray[np.int32]) -> tuple[float, float]:
    """milp's median time on some slots of one zone, and our smallest relative lead in welfare."""
    ours = _solver(reference_wh, ZONE_SIZE)()
    seconds, leads = [], []
    for slot in range(0, SLOTS, SLOTS // MILP_PROBLEMS):
        consumers = Consumers(
            reference_wh[:, slot] / 1000,
            min_need_kwh=reference_wh[:, slot] // 2 / 1000,
            value_scale=ours.value_scale[0],
        )
        cost = Cost(ours.cost_a[0], LINEAR[slot])
        consumption, elapsed = solve_milp(consumers, cost)
        theirs = float(welfare(consumers, cost, consumption))
        seconds.append(elapsed)
        leads.append((ours.optimum_welfare[0, slot] - theirs) / abs(theirs))
    if min(leads) < -1e-9:
        raise RuntimeError(f"milp found {-min(leads):.6%} more welfare than the solver")
    return float(np.median(seconds)), min(leads)


def solve_milp(consumers: Consumers, cost: Cost) -> tuple[Floats, float]:
    """One problem in piecewise-linear form: the consumption, and the seconds spent in milp.

    Each variable is the filled share of a segment: 4 per consumer below r, 10 above, and 64 of
    the cost. Only the convex part needs binaries, which open a segment once the last is full.
    """
    reference, need = consumers.reference_kwh[:, None], consumers.min_need_kwh[:, None]
    count, convex = len(reference), 4
    below = need + (reference - need) * np.linspace(0, 1, convex + 1)
    knots = np.hstack([below, reference + np.geomspace(0.001, 1, 10)])
    alpha, aversion = consumers.curve.alpha, consumers.curve.loss_aversion
    values = consumers.value_scale * utility(knots, reference, alpha=alpha, loss_aversion=aversion)
    loads = np.linspace(need.sum(), 2 * reference.sum(), 65)
    segments, binaries = knots.shape[1] - 1, count * convex

    objective = np.r_[-np.diff(values).ravel(), np.diff(cost.of(loads)), np.zeros(binaries)]
    balance = np.r_[np.diff(knots).ravel(), -np.diff(loads), np.zeros(binaries)]
    unit = sparse.eye_array(len(objective), format="csr")
    share = np.arange(count * segments).reshape(count, segments)
    gate = len(objective) - binaries + np.arange(binaries).reshape(count, convex)
    gate_before = gate[:, np.minimum(np.arange(segments - 1), convex - 1)]
    constraints = [
        optimize.LinearConstraint(balance, 0, 0),
        optimize.LinearConstraint(unit[gate.ravel()] - unit[share[:, :convex].ravel()], ub=0),
        optimize.LinearConstraint(unit[share[:, 1:].ravel()] - unit[gate_before.ravel()], ub=0),
    ]
    integrality = np.repeat([0, 1], [len(objective) - binaries, binaries])

    start = time.perf_counter()
    result = optimize.milp(
        objective, constraints=constraints, integrality=integrality, bounds=optimize.Bounds(0, 1)
    )
    elapsed = time.perf_counter() - start
    if result.x is None:
        raise RuntimeError(f"milp failed: {result.message}")
    filled = np.clip(result.x[share], 0, 1)
    return consumers.min_need_kwh + (filled * np.diff(knots)).sum(axis=1), elapsed


if __name__ == "__main__":
    for label, ratio, detail in measure(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000):
        print(f"{label}: {ratio:,.1f} ({detail})")
