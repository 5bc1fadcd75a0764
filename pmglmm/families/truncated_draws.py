"""Draws from a part of a family's distribution."""

from typing import Any

import numpy as np

from pmglmm.families.base import Family

N_TRIES = 30  # plain draws, before a row's distribution function is inverted
SIGNLESS = np.int64(2**63 - 1)


def _in_order(bits: np.ndarray) -> np.ndarray:
    """Turns the bits of floats into integers that have their order, and back."""
    return bits ^ ((bits >> 63) & SIGNLESS)


def _inverted(family: Family, u: Any, low: Any, high: Any, *at: Any, **columns: Any) -> np.ndarray:
    """The quantiles `u` of the part, by bisection over all floats and in the smaller tail."""
    a, b = (family.tails_at(end, *at, **columns) for end in (low, high))
    left = b.below < a.above
    ends = np.where(left, a.below, a.above), np.where(left, b.below, b.above)
    target = np.logaddexp(np.log1p(-u) + ends[0], np.log(u) + ends[1])
    under, over = (_in_order(np.array(end, dtype=float).view(np.int64)) for end in (low, high))
    for _ in range(64):
        middle = (under >> 1) + (over >> 1) + (under & over & 1)
        below, above = family.tails_at(_in_order(middle).view(float), *at, **columns)
        reached = np.where(left, below >= target, above <= target)
        under, over = np.where(reached, under, middle), np.where(reached, middle, over)
    return _in_order(over).view(float)


def draw_between(
    family: Family,
    rng: np.random.Generator,
    low: Any,
    high: Any,
    eta: np.ndarray,
    aux: Any,
    columns: dict[str, Any],
) -> np.ndarray:
    """Above `low`, and up to `high`."""
    y = family.sample(rng, eta, aux, **columns)

    def of(values: Any) -> np.ndarray:
        return np.broadcast_to(values, y.shape)[rows]

    for attempt in range(N_TRIES + 1):
        if not (rows := (y <= low) | (y > high)).any():
            break
        at: Any = of(eta), [of(one) for one in aux]
        own = {name: of(one) for name, one in columns.items()}
        if attempt < N_TRIES:
            y[rows] = family.sample(rng, *at, **own)
        else:
            y[rows] = _inverted(family, rng.random(rows.sum()), of(low), of(high), *at, **own)
    return y
