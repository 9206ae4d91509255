"""Check a tariff as stored against each consumer's choice, sharing no code with the solver."""

from dataclasses import dataclass

import numpy as np

from tariffd.model.arrays import Bools, Floats, Ints, Numbers

NO_LIMIT_WH = 2**31 - 1

# The share of a consumer's utility and bill that is rounding error.
_NOISE = 1e-13


@dataclass(frozen=True)
class StoredPlan:
    """What the store would hold, as [problem, consumer] and [problem] arrays."""

    reference_wh: Numbers
    min_need_wh: Numbers
    max_wh: Numbers
    served: Bools
    value_scale: Floats
    first_price_micro: Ints
    second_price_micro: Ints
    offset_wh: Ints
    extra_wh: Ints


def check_tariff_induces_plan(plan: StoredPlan, alpha: float, loss_aversion: float) -> Bools:
    """Mark the consumers who would do better with something else than the plan.

    Surplus is convex below the reference and concave above it, so the best consumption is the
    minimum need, the threshold, the maximum, or where marginal utility equals one of the two
    prices. The plan's d is compared before its rounding, which must be to the nearest Wh.
    Consumption is counted in Wh from the reference, and money in units of v × U(1 Wh).
    """
    unit = plan.value_scale[:, None] * 1e-3**alpha * 1e9
    first, second = plan.first_price_micro[:, None] / unit, plan.second_price_micro[:, None] / unit
    with np.errstate(divide="ignore", over="ignore"):
        at_first, at_second = (
            np.minimum((alpha / np.maximum(price, 0.0)) ** (1 / (1 - alpha)), NO_LIMIT_WH)
            for price in (first, second)
        )

    def value(position: Floats) -> Floats:
        size = np.abs(position) ** alpha
        return np.multiply(size, -loss_aversion, out=size, where=position < 0)

    need = np.subtract(plan.min_need_wh, plan.reference_wh, dtype=np.float64)
    top = np.subtract(plan.max_wh, plan.reference_wh, dtype=np.float64)
    offset = -plan.offset_wh[:, None].astype(np.float64)
    threshold = np.maximum(need, offset)
    need_value, top_value = -loss_aversion * np.abs(need) ** alpha, value(top)

    def surplus(position: Floats, position_value: Floats) -> Floats:
        """Utility rises with consumption, so capping one caps the other."""
        position = np.minimum(position, top)
        bill = np.minimum(position, threshold)
        bill *= first - second
        position *= second
        bill += position
        return np.subtract(np.minimum(position_value, top_value, out=position), bill, out=bill)

    staying, taking = surplus(need, need_value), surplus(at_second, value(at_second))
    planned = np.where(plan.served, taking, staying)
    best = np.maximum(staying, taking)
    np.maximum(best, surplus(threshold, np.maximum(need_value, value(offset))), out=best)
    np.maximum(best, surplus(top, top_value), out=best)
    np.maximum(best, surplus(at_first, value(at_first)), out=best)
    wrong = ~(planned >= best)
    if wrong.any():
        scale = np.abs(best) - need_value - need * (np.abs(first) + np.abs(second))
        wrong &= ~(best - planned <= _NOISE * scale)
    misrounded = ~(np.abs(plan.extra_wh[:, None] - at_second) <= 0.5 + 1e-12 * at_second)
    return wrong | (misrounded & plan.served) if misrounded.any() else wrong


def check_demand_is_bounded(
    reference_wh: Numbers, max_wh: Numbers, served: Bools, extra_wh: Ints
) -> Bools:
    """Mark the consumers without a maximum who would take more than the store can hold."""
    if int(reference_wh.max()) + int(extra_wh.max()) < NO_LIMIT_WH:
        return np.zeros_like(served)
    endless = reference_wh + extra_wh[:, None] >= NO_LIMIT_WH
    return np.asarray(served & endless & (max_wh == NO_LIMIT_WH))
