"""Array types, and the two searches that every batched solver here shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Numbers = NDArray[Any]

# Consumer-slots solved at once: enough to amortise NumPy's calls, few enough for the cache.
CHUNK = 1 << 17


def last_true(holds: Callable[[Ints], Bools], limit: Ints) -> Ints:
    """For each row, the largest count up to `limit` at which `holds`, or 0.

    `holds` must be true up to some count and false from there on. It is called about
    log2(limit) times, with one count per row; its answer for a count of 0 is ignored.
    """
    found = np.zeros_like(limit)
    for bit in reversed(range(int(limit.max(initial=0)).bit_length())):
        trial = np.minimum(found + (1 << bit), limit)
        found += (trial - found) * holds(trial)
    return found


def bisect(holds: Callable[[Floats], Bools], good: Floats, bad: Floats, steps: int) -> Floats:
    """For each row, move from `good` towards `bad` as far as `holds` stays true."""
    for _ in range(steps):
        middle = (good + bad) / 2
        better = holds(middle)
        good, bad = np.where(better, middle, good), np.where(better, bad, middle)
    return good
