"""The posterior of a prediction for the rows of a frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.formula.prior_checks import chosen_draws, prior_effects
from pmglmm.bayes.posteriors.effects import each_draw
from pmglmm.bayes.posteriors.kept_effects import kept_effects
from pmglmm.bayes.posteriors.sampled import Sampled, from_record
from pmglmm.bayes.posteriors.tally import STATISTICS, Tally, check_tally, summarize
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.bayes.storage import posterior
from pmglmm.bayes.storage.stored import record_of
from pmglmm.core.errors import DegenerateFitWarning, check_choice, warn
from pmglmm.core.links import covering
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import ClusterTerm
from pmglmm.design import Design, NewRows
from pmglmm.design.frames.columns import as_labels
from pmglmm.design.frames.table import Source, read_table
from pmglmm.families import Family
from pmglmm.families.mixing import get_mixing
from pmglmm.inference.fitted import check_share
from pmglmm.inference.prediction.means import add_effects, unknown_sd
from pmglmm.inference.prediction.quantity import Quantity, choose_quantity
from pmglmm.inference.prediction.rows import Given, column_labels, unseen
from pmglmm.parallel.workers import generator

SCALES = ("response", "link", "observation")
LARGEST_COUNT = 9e17  # a family draws at a mean of 1e18 where the true one is larger
MOST_CELLS = 10_000_000  # draws times rows that a summary holds at once; more are tallied


@dataclass(frozen=True, eq=False)
class _Predictor:
    family: Family
    parameters: Parameters
    rows: NewRows
    fresh: tuple[ClusterTerm, ...]  # the rows' unseen clusters, with the code -1 for known ones
    given: str
    scale: str
    quantity: Quantity

    def __call__(
        self, values: np.ndarray, effects: list[np.ndarray] | None, rng: np.random.Generator
    ) -> np.ndarray:
        """A prediction that overflows is infinite or NaN."""
        with np.errstate(all="ignore"):
            found = self._predict(values, effects, rng)
        if self.scale == "observation" and self.family.discrete:
            return np.where(found > LARGEST_COUNT, np.inf, found)
        return found

    @property
    def averages_heavy_tails(self) -> bool:
        heavy = any(term.mixing != "normal" for term in self.rows.terms)
        return heavy and self.scale == "response" and self.given != "typical"

    def _predict(
        self, values: np.ndarray, effects: list[np.ndarray] | None, rng: np.random.Generator
    ) -> np.ndarray:
        rows, slices = self.rows, self.parameters.slices
        eta = typical = rows.eta(values[slices["coef"]])
        if effects is not None:
            eta = add_effects(eta, rows.terms, effects)
        aux, mixing, sd = values[slices["aux"]], rows.mixing, np.zeros(len(eta))
        if self.scale == "link":
            eta = self.quantity.select(eta, sd)[0]
            return np.column_stack([eta]) if self.family.makes_predictors else eta
        if self.given != "typical" and any((term.codes < 0).any() for term in rows.terms):
            if self.scale == "response":
                sd = unknown_sd(rows.terms, self.parameters.choleskys(values), len(rows.predictors))
            else:
                drawn = [
                    term.effects(
                        own, get_mixing(mixing).sample(rng, (term.n_clusters, term.n_effects))
                    )
                    for term, own in zip(self.fresh, self.parameters.scales(values), strict=True)
                ]
                eta = add_effects(eta, self.fresh, drawn)
        if self.scale == "response":
            return self.quantity.mean(*self.quantity.select(eta, sd), aux)
        return self.family.draw(rng, eta, aux, rows.response, eta - typical)


def _labels_in(design: Design, i: int, new_data: Any, rows: NewRows) -> np.ndarray:
    """Codes that are equal for new rows in the same cluster of term i, fitted or not.

    A row without a label is a cluster by itself.
    """
    source, parts = Source(new_data, "new_data"), design._encoder.terms[i].factor.expressions
    names = [name for part in parts for name in part.columns]
    codes = -1 - np.arange(len(rows.index))
    if all(name in source for name in names):
        table, missing = read_table(source, names)
        present = ~np.logical_or.reduce([np.zeros(len(table), bool), *missing.values()])
        if present.any():
            keys = [as_labels(p.evaluate(table.take(present)), p.label).codes for p in parts]
            codes[present] = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()
    return codes if rows.kept is None else codes[rows.kept]


def _fresh(design: Design, new_data: Any, rows: NewRows) -> tuple[ClusterTerm, ...]:
    terms = []
    for i, (term, fitted) in enumerate(zip(rows.terms, design.problem.terms, strict=True)):
        if new_data is None:
            terms.append(fitted)
            continue
        linking = design._encoder.terms[i].linking
        if term.members is None:
            found, codes = np.unique(_labels_in(design, i, new_data, rows), return_inverse=True)
            codes[term.codes >= 0] = -1
            term = replace(term, codes=codes, labels=pd.RangeIndex(len(found)))
        source = Source(new_data, "new_data")
        terms.append(term if linking is None else linking.unseen(term, source, rows.kept))
    return tuple(terms)


def _known_effects(sampled: Sampled, rows: NewRows, walk: Walk) -> Iterator[Any]:
    """Per draw, the posterior's own effects if it has them, and else new draws; None if unused."""
    if all((part.codes < 0).all() for term in rows.terms for part in term.parts):
        return iter([None] * sampled.n_draws)
    if (wider := covering(sampled.terms, rows.terms)) is not None:
        return each_draw(replace(sampled, terms=wider), walk)
    if not all(name in sampled.posterior for name in sampled.effect_names):
        return each_draw(sampled, walk)
    parts = [kept_effects(sampled, i) for i in range(len(sampled.terms))]
    return map(list, zip(*parts, strict=True))


def _rows(design: Design, family: Family, new_data: Any, given: str, scale: str) -> NewRows:
    if new_data is None:
        problem = design.problem
        terms = problem.terms if given == "cluster" else unseen(problem.terms)
        return NewRows(design.index, design.kept, problem.response, terms, problem.predictors)
    rows = design.encode(new_data, clusters=given == "cluster")
    if scale == "observation":
        design.need_columns(family, rows, 'scale="observation"', 'Or use scale="response".')
        rows = design.with_occasions(rows, new_data)
    if not rows.n_rows:
        raise ValueError("new_data has no complete row. Give at least one.")
    return rows


def predict(
    design: Design,
    family: Family,
    idata: Any,
    new_data: Any,
    *,
    given: str,
    scale: str,
    level: float,
    summary: bool,
    random_seed: Any,
    parameter: str | None = None,
    quantity: Quantity | None = None,
    group: str | None = None,
) -> pd.DataFrame | xr.DataArray:
    check_choice("given", given, get_args(Given))
    check_choice("scale", scale, SCALES)
    check_share("level", level)
    idata, from_prior = chosen_draws(idata, group)
    record, rng = record_of(design, family), generator(random_seed)
    sampled, parameters = from_record(idata, record), record.parameters
    rows = _rows(design, family, new_data, given, scale)
    fresh = _fresh(design, new_data, rows) if scale == "observation" else ()
    quantity = quantity or choose_quantity(family, rows.mixing, parameter, scale)
    predictor = _Predictor(family, parameters, rows, fresh, given, scale, quantity)
    values = posterior.flat_draws(idata, parameters).reshape(sampled.n_draws, -1)
    if from_prior and given == "cluster":
        terms = covering(sampled.terms, rows.terms) or sampled.terms
        effects = prior_effects(terms, parameters, values, rng)
    else:
        effects = _known_effects(sampled, rows, Walk("", rng))

    shape = predictor(values[0], None, np.random.default_rng(0)).shape
    no_mean, overflow = np.zeros((2, *shape), dtype=bool)

    def draws() -> Iterator[np.ndarray]:
        for own, point in zip(effects, values, strict=True):
            found = predictor(point, own, rng)
            lost = ~np.isfinite(found)
            if lost.any() and predictor.averages_heavy_tails:
                by_tails = lost & np.isfinite(replace(predictor, given="typical")(point, own, rng))
                no_mean[by_tails], lost[by_tails] = True, False
            overflow[lost] = True
            yield found

    levels = column_labels(design, family, scale)
    if not summary:
        positions = np.arange(rows.n_rows) if rows.kept is None else np.flatnonzero(rows.kept)
        axes = {posterior.ROW: positions} | ({"category": levels} if len(shape) > 1 else {})
        found = _gather(sampled, shape, draws)
        _warn_if_lost(predictor, no_mean, overflow)
        return sampled.labelled(found, axes).rename(parameter or sampled.name)
    with np.errstate(over="ignore", invalid="ignore"):
        if sampled.n_draws * np.prod(shape) <= MOST_CELLS:
            found = summarize(_gather(sampled, shape, draws), level)
        else:
            found = _tally(sampled, shape, draws, level).reshape(-1, *shape)
            if scale == "observation" and family.discrete:
                found[2:] = np.rint(found[2:])
    overflow |= ~np.isfinite(found).all(axis=0) & ~no_mean  # finite draws can have no finite sd
    _warn_if_lost(predictor, no_mean, overflow)
    columns = dict(zip(STATISTICS, map(rows.align, found), strict=True))
    if len(shape) > 1:
        columns = {name: frame.set_axis(levels, axis=1) for name, frame in columns.items()}
    return pd.concat(columns, axis=1)


def _warn_if_lost(predictor: _Predictor, no_mean: np.ndarray, overflow: np.ndarray) -> None:
    rows = predictor.rows
    if no_mean.any():
        warn(
            f'Some draws have no finite prediction: under link="{predictor.family.link}", '
            f"{rows.terms[0].mixing} effects can have tails too heavy for a mean over the "
            'population. Use given="typical", which is the median cluster.',
            DegenerateFitWarning,
        )
    if (lost := overflow.reshape(len(overflow), -1).any(axis=1)).any():
        index = rows.index if rows.kept is None else rows.index[rows.kept]
        warn(
            f"At some draws the prediction overflows, in {lost.sum():,} of {len(lost):,} rows "
            f"(first: at index {index[lost.argmax()]}). Look for predictors or offsets far outside "
            "the fitted ones, and for extreme draws of the coefficients or of the effects.",
            DegenerateFitWarning,
        )


def _gather(
    sampled: Sampled, shape: tuple[int, ...], draws: Callable[[], Iterator[np.ndarray]]
) -> np.ndarray:
    out = sampled.allocate(shape, "predictions", "Use summary=True")
    for i, found in enumerate(draws()):
        out[i] = found
    return out


def _tally(
    sampled: Sampled,
    shape: tuple[int, ...],
    draws: Callable[[], Iterator[np.ndarray]],
    level: float,
) -> np.ndarray:
    """A row with a draw that is not finite has NaN throughout."""
    check_tally(int(np.prod(shape)), "predictions", "Give new_data in parts")
    tally, finite = Tally(sampled.n_draws), np.ones(1, dtype=bool)
    for found in draws():
        finite = finite & np.isfinite(found.ravel())
        tally.add(np.where(finite, found.ravel(), 0.0))
    return np.where(finite, tally.summarize(level), np.nan)
