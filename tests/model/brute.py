"""Slow, plain solvers to hold the model against. They share no code with it.

Energies are in kWh. `top` is the maximum, and may be infinite or below the reference.
"""

import itertools
from dataclasses import dataclass

import numpy as np


def utility(x, r, alpha, loss_aversion, top=np.inf):
    x = np.minimum(x, top)
    gain, loss = np.maximum(x - r, 0) ** alpha, np.maximum(r - x, 0) ** alpha
    return loss_aversion * np.power(r, alpha) + gain - loss_aversion * loss


def surplus(x, r, *, alpha, loss_aversion, value_scale, first, second, threshold):
    """Money value of x less its charge under a two-block tariff."""
    charge = first * np.minimum(x, threshold) + second * np.maximum(x - threshold, 0)
    return value_scale * utility(x, r, alpha, loss_aversion) - charge


def best_response(r, m, top, *, alpha, loss_aversion, value_scale, first, second, threshold):
    """Each consumer's best consumption, by scanning and zooming in. All arguments broadcast.

    Four stretches, split at the reference and the threshold, are scanned apart, so that a
    narrow peak in one is not lost to a broad one in another. Good to about 1e-6 of the load.
    """
    columns = np.broadcast_arrays(r, m, top, value_scale, first, second, threshold)
    r, m, top, v, first, second, threshold = (np.asarray(c, float)[..., None] for c in columns)
    top = np.minimum(top, 1e9)

    def worth(x):
        return surplus(
            x, r, alpha=alpha, loss_aversion=loss_aversion, value_scale=v,
            first=first, second=second, threshold=threshold,
        )  # fmt: skip

    def peak(points):
        return worth(points).argmax(axis=-1)[..., None]

    edges = np.sort(np.clip(np.concatenate([m, r, threshold, top], axis=-1), m, top), axis=-1)
    found = []
    for stretch in range(3):
        low, high = edges[..., [stretch]], edges[..., [stretch + 1]]
        found += [low, high]
        for _ in range(22):
            points = low + (high - low) * np.linspace(0, 1, 13)
            at = peak(points)
            low = np.take_along_axis(points, np.maximum(at - 1, 0), axis=-1)
            high = np.take_along_axis(points, np.minimum(at + 1, 12), axis=-1)
        found.append(np.take_along_axis(points, at, axis=-1))
    found = np.sort(np.concatenate(found, axis=-1), axis=-1)
    return np.take_along_axis(found, peak(found), axis=-1)[..., 0]


@dataclass
class Problem:
    """One zone and slot."""

    r: np.ndarray
    m: np.ndarray
    top: np.ndarray
    alpha: float = 0.8
    loss_aversion: float = 1.5
    v: float = 1.0
    a: float = 0.05
    b: float = 0.5

    def utility(self, x):
        return utility(x, self.r, self.alpha, self.loss_aversion, self.top).sum(axis=-1)

    def cost(self, load):
        return self.a * load**2 + self.b * load

    def welfare(self, x):
        return self.v * self.utility(x) - self.cost(np.sum(x, axis=-1))

    def respond(self, first, second, threshold):
        return best_response(
            self.r, self.m, self.top, alpha=self.alpha, loss_aversion=self.loss_aversion,
            value_scale=self.v, first=first, second=second, threshold=threshold,
        )  # fmt: skip

    def utility_by_load(self, step, most):
        """Loads from Σm up, and the best ΣU for each, over every allocation on a grid.

        Dynamic programming that assumes nothing about the shape of U or of the solution.
        """
        points = round(most / step) + 1
        best = np.zeros(points)
        for r, m, top in zip(self.r, self.m, self.top, strict=True):
            own = utility(m + step * np.arange(points), r, self.alpha, self.loss_aversion, top)
            padded = np.concatenate([np.full(points - 1, -np.inf), best])
            windows = np.lib.stride_tricks.sliding_window_view(padded, points)
            best = (windows + own[::-1]).max(axis=1)
        return self.m.sum() + step * np.arange(points), best

    def best_over_subsets(self, score):
        """The highest `score` with any set of consumers at r + d, for any d, and the rest at m."""
        served = np.array(list(itertools.product([False, True], repeat=len(self.r))))[:, None, :]
        low, high = np.full((len(served), 1), -60.0), np.full((len(served), 1), 12.0)
        for _ in range(9):
            logs = low + (high - low) * np.linspace(0, 1, 73)
            x = np.where(served, np.minimum(self.r + np.exp(logs)[..., None], self.top), self.m)
            scores = score(x)
            at = scores.argmax(axis=1)[:, None]
            low = np.take_along_axis(logs, np.maximum(at - 1, 0), axis=1)
            high = np.take_along_axis(logs, np.minimum(at + 1, 72), axis=1)
        return scores.max()

    def best_tariff_welfare(self, floor, cap, shape):
        """The most welfare under any tariff of the paper's form, on a grid of both prices.

        `shape` is "optimal", "inclining" or "flat". The floor is positive and the cap finite.
        """
        prices = np.geomspace(floor, cap, 300)
        second, first = prices[:, None, None], prices[None, :, None]
        first = {"optimal": first, "inclining": np.minimum(first, second), "flat": second}[shape]
        d = (self.v * self.alpha / second) ** (1 / (1 - self.alpha))
        s = d * self.loss_aversion ** (1 / (1 - self.alpha))
        taken = np.minimum(self.r + d, self.top)
        tariff = {
            "alpha": self.alpha, "loss_aversion": self.loss_aversion, "value_scale": self.v,
            "first": first, "second": second,
            "threshold": self.m + np.maximum(self.r - self.m - s, 0),
        }  # fmt: skip
        gain = surplus(taken, self.r, **tariff) - surplus(self.m, self.r, **tariff)
        free = self.r - self.m <= s  # their gain is positive, but may be below rounding error
        return self.welfare(np.where((gain > 0) | free, taken, self.m)).max()
