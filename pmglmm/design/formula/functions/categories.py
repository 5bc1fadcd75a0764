"""The functions of a formula that make categories, or take them apart."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.limits import MAX_LEVELS
from pmglmm.design.formula.functions.contrasts import POLYNOMIAL, Contrasts
from pmglmm.design.formula.functions.transforms import numbers, whole_number
from pmglmm.design.frames.columns import Labels, as_labels, read_column
from pmglmm.design.frames.text import listed

CUT_MARGIN = 0.001  # of the range, by which R moves the outer limits of equal intervals
MOST_DIGITS = 17  # which tell any two doubles apart


def _categories(x: Any) -> Labels:
    if not isinstance(x, Labels):
        x = as_labels(read_column(x, "its argument")[0], "its argument")
    return replace(x, kind="declared")


def _as_list(values: Any) -> list[Any]:
    return np.ravel(np.asarray(values, dtype=object)).tolist()


def _in_order(x: Labels, levels: Any) -> Labels:
    wanted = pd.Index(_as_list(levels))
    if not wanted.is_unique:
        raise ValueError("levels names a value twice")
    if wanted.inferred_type == "string" and x.levels.dtype.kind in "fiu":  # as R writes them
        x = replace(x, levels=x.levels.map(_spelt))
    codes = x.codes_in(wanted)
    unlisted = np.unique(x.codes[(codes < 0) & (x.codes >= 0)])
    if len(unlisted):
        raise ValueError(f"levels leaves out {listed(x.levels[unlisted])}")
    return replace(x, codes=codes, levels=wanted)


def _renamed(x: Labels, labels: Any) -> Labels:
    """Levels that get the same label merge."""
    if len(labels := _as_list(labels)) != len(x.levels):
        raise ValueError(f"labels needs one label for each of {listed(x.levels)}")
    codes, levels = pd.Index(labels).factorize()
    return replace(x, codes=x.recode(codes), levels=levels)


def factor(
    state: dict[str, Any], x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False
) -> Labels:
    x = _categories(x)
    if labels is not None and levels is None:
        levels = state.setdefault("levels", x.compact().levels.tolist())
    if levels is not None:
        x = _in_order(x, levels)
    if labels is not None:
        x = _renamed(x, labels)
    return replace(x, ordered=True, contrasts=POLYNOMIAL) if ordered else x


def ordered(state: dict[str, Any], x: Any, levels: Any = None, labels: Any = None) -> Labels:
    return factor(state, x, levels, labels, ordered=True)


def with_contrasts(x: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if contrasts is not None and not isinstance(contrasts, Contrasts):
        raise ValueError('its second argument must be contrasts, such as Sum or Treatment("b")')
    x = factor({}, x, levels)
    return replace(x, contrasts=contrasts or x.contrasts)


def relevel(state: dict[str, Any], x: Any, ref: Any) -> Labels:
    """A number is a level if the levels are numbers, and otherwise a position, from 1."""
    x = _categories(x).compact()
    levels = x.levels.tolist()
    if "base" not in state:
        ref = dict(zip(map(_spelt, levels), levels, strict=True)).get(ref, ref)
        if ref not in levels and x.levels.dtype.kind in "OU" and ref in range(1, len(levels) + 1):
            ref = levels[int(ref) - 1]
        if ref not in levels:
            raise ValueError(f'"{ref}" is not among the levels {listed(levels)}')
        state["base"] = ref
    order = np.argsort([level != state["base"] for level in levels], kind="stable")
    return replace(x, codes=x.recode(np.argsort(order)), levels=x.levels[order], contrasts=None)


def _spelt(level: Any) -> str:
    """A whole number has one spelling, whatever the other rows make of its type."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def interaction(
    state: dict[str, Any], *factors: Any, drop: bool = True, sep: str = ".", lex_order: bool = False
) -> Labels:
    """The combinations that occur. The first factor varies fastest, unless `lex_order`."""
    parts = [_categories(one) for one in factors]
    step = 1 if lex_order else -1
    rows = np.column_stack([part.codes for part in parts[::step]])
    defined, codes = (rows >= 0).all(axis=1), np.full(len(rows), -1)
    found, inverse = np.unique(rows[defined], axis=0, return_inverse=True)
    codes[defined] = inverse.ravel()
    names = [list(map(_spelt, part.levels.tolist())) for part in parts]
    levels = pd.Index(
        [sep.join(own[i] for own, i in zip(names, row[::step], strict=True)) for row in found]
    )
    if not levels.is_unique:
        twice = levels[levels.duplicated()][0]
        raise ValueError(f'two combinations would both be named "{twice}". Give another sep=')
    fitted = pd.Index(state.setdefault("levels", levels.tolist()))
    return _in_order(Labels(codes, levels, "declared"), fitted.union(levels, sort=False))


def dummy(state: dict[str, Any], x: Any, levelsToKeep: Any = None) -> pd.DataFrame:
    """A column of 0 and 1 for each of some levels: by default, all but the first."""
    x = _categories(x)
    levels = state.setdefault("levels", x.compact().levels.tolist())
    kept = levels[1:] if levelsToKeep is None else _as_list(levelsToKeep)
    names = list(map(_spelt, levels))
    if absent := [level for level in kept if _spelt(level) not in names]:
        raise ValueError(f"{listed(absent)} is not among the levels {listed(levels)}")
    if not 0 < len(kept) <= MAX_LEVELS:
        raise ValueError(f"it needs from 1 to {MAX_LEVELS:,} levels to keep")
    codes = x.codes_in(pd.Index(levels))
    if (unseen := x.codes[(codes < 0) & (x.codes >= 0)]).size:
        raise ValueError(f'"{x.levels[unseen[0]]}" is not among the fitted levels {listed(levels)}')
    codes = np.where(codes < 0, np.nan, codes)
    columns = {name: 1 - np.sign(codes - names.index(name)) ** 2 for name in map(_spelt, kept)}
    return pd.DataFrame(columns)


def cut(
    state: dict[str, Any],
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Labels | np.ndarray:
    """The interval that each number lies in. One that lies in none is undefined."""
    x = numbers(x)
    if "breaks" not in state:
        state["breaks"] = _limits(x, breaks)
    limits = state["breaks"]
    codes = np.searchsorted(limits, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == limits[0 if right else -1]] = 0 if right else len(limits) - 2
    codes[codes == len(limits) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    names = _interval_names(limits, include_lowest, right, whole_number(dig_lab, "dig.lab"))
    intervals = Labels(codes, pd.Index(names), "declared")
    return factor({}, intervals, names, labels, ordered=ordered_result)


def _limits(x: np.ndarray, breaks: Any) -> np.ndarray:
    limits = np.sort(np.ravel(breaks).astype(float))
    if len(limits) == 1:
        n_intervals = whole_number(limits[0], "a number of intervals", 2, MAX_LEVELS)
        limits = np.linspace(x.min(), x.max(), n_intervals + 1)
        limits[[0, -1]] += CUT_MARGIN * np.ptp(x) * np.array([-1, 1])
    if not (np.diff(limits) > 0).all():
        raise ValueError(f"its breaks are not distinct: {listed(limits)}")
    return limits


def _interval_names(limits: np.ndarray, closed: bool, right: bool, digits: int) -> list[str]:
    for n_digits in range(min(digits, MOST_DIGITS), MOST_DIGITS + 1):
        texts = [f"{limit + 0.0:.{n_digits}g}".replace("inf", "Inf") for limit in limits]
        if len(set(texts)) == len(texts):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(texts)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names
