"""Seeded random problems, awkward on purpose."""

import numpy as np

from tariffd.model import Consumers, Cost
from tests.model.brute import Problem


def random_problem(seed, saturated):
    """Up to six consumers on a 0.1 kWh grid, so that ties and zeros are common."""
    rng = np.random.default_rng([seed, saturated])
    size = rng.integers(1, 7)
    r = rng.integers(0, 31, size) / 10 if seed % 3 else rng.choice([0, 1, 1, 2.5], size)
    m = r * rng.choice([0, 0.5, 1], size, p=[0.5, 0.4, 0.1]) * (seed % 4 > 0)
    top = np.full(size, np.inf)
    if saturated:
        top = np.maximum(m, r + rng.choice([-1, -0.2, 0, 0.05, 0.3, 2], size))
    return Problem(
        r,
        m,
        top,
        alpha=rng.choice([0.05, 0.3, 0.5, 0.8, 0.95]),
        loss_aversion=rng.choice([1, 1.5, 3]),
        v=rng.choice([0.5, 1]),
        a=rng.choice([0, 0.02, 0.05, 0.3] if saturated else [0.02, 0.05, 0.3, 1]),
        b=rng.choice([-0.3, 0.1, 0.5, 1.1]),
    )


def as_arguments(problem):
    consumers = Consumers(
        problem.r,
        min_need_kwh=problem.m,
        max_kwh=problem.top,
        alpha=problem.alpha,
        loss_aversion=problem.loss_aversion,
        value_scale=problem.v,
    )
    return consumers, Cost(problem.a, problem.b)
