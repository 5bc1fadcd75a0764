"""Draws of the variables that `marginalize` removed, from those of the kernel's effects."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import graph_inputs

from pmglmm.bayes.graphs.running import over_draws, value_at
from pmglmm.bayes.graphs.values import current_value
from pmglmm.bayes.ops.blocks import STRIDE, UNUSED, elements_of
from pmglmm.bayes.posteriors.effects import each_draw
from pmglmm.bayes.posteriors.sampled import MOST_BYTES, Sampled
from pmglmm.bayes.posteriors.sampled_pymc import draws_of
from pmglmm.bayes.posteriors.tally import STATISTICS, Tally, check_tally
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.bayes.restoration import Blend, Removed, Restoration
from pmglmm.bayes.storage.posterior import storable
from pmglmm.core.errors import DataWarning, warn
from pmglmm.families.mixing import get_mixing

BATCH_CELLS = 2**20  # of draws whose graphs run together


class NotRestored(Exception):
    """Why a variable cannot come back, as a clause."""


class Restorer:
    """`found` has the draws of the variables that have come back so far, by name."""

    def __init__(
        self, sampled: Sampled, found: dict[str, np.ndarray], rng: np.random.Generator
    ) -> None:
        assert sampled.source is not None
        self.sampled, (self.model, self.marginal) = sampled, sampled.source
        self.restoration: Restoration = self.marginal.restoration
        self.found, self.rng, self._draws = found, rng, dict[str, np.ndarray]()
        model, (data, dims) = self.model, (self.restoration.data, self.restoration.dims)
        now = {x: model[name] for x, name in data.items() if name in model.named_vars}
        now |= {n: model.dim_lengths[dim] for n, dim in dims.items() if dim in model.dim_lengths}
        self.fixed = {old: current_value(new) for old, new in now.items()}
        self.shapes = [
            tuple(n if isinstance(n, int) else int(self._value(n)) for n in form.lengths)
            for form in self.restoration.forms
        ]
        self.batch = BATCH_CELLS // (len(sampled.response.y) + sum(map(math.prod, self.shapes))) + 1

    def _value(self, data: Any) -> np.ndarray:
        return value_at(data, dict(self.fixed))

    def _draws_of(self, name: str) -> np.ndarray:
        if name in self.found:
            return self.found[name]
        if name not in self._draws:
            model, posterior = self.model, self.sampled.posterior
            variable = model.named_vars.get(name)
            if variable not in model.rvs_to_values or (
                variable in model.free_RVs and name not in posterior
            ):
                raise NotRestored(f'the posterior has no "{name}"')
            self._draws[name] = draws_of(variable, model, posterior)
        return self._draws[name]

    def run(self, graph: Any, draws: range, given: dict[Any, np.ndarray]) -> np.ndarray:
        names = self.restoration.variables
        inputs = {x: self._draws_of(names[x]) for x in graph_inputs([graph]) if x in names}
        drawn = {x: values[draws.start : draws.stop] for x, values in inputs.items()} | given
        return over_draws([graph], self.fixed, drawn, len(draws), self.rng)[0]

    def batches(self) -> Iterator[range]:
        everything = range(self.sampled.n_draws)
        return (everything[first : first + self.batch] for first in everything[:: self.batch])

    def elements(self) -> list[np.ndarray]:
        """Per term, those of the standard forms that make each cluster's effects."""
        if self.sampled.is_joint:
            columns = [current_value(column) for column in self.marginal.columns]
            found = [self.marginal.structure.clusters(columns).elements]
        else:
            pairs = zip(self.restoration.blends, self._first_rows(), strict=True)
            found = [self._blended_elements(blend, rows) for blend, rows in pairs]
        sizes = np.array(list(map(math.prod, self.shapes)))
        for used in (own[own != UNUSED] for own in found):
            if (used % STRIDE >= sizes[used // STRIDE]).any():
                raise NotRestored("the data have more clusters than the original model")
        return found

    def _first_rows(self) -> list[np.ndarray]:
        return [np.unique(term.codes, return_index=True)[1] for term in self.sampled.terms]

    def _blended_elements(self, blend: Blend, rows: np.ndarray) -> np.ndarray:
        groups, columns = self._value(blend.groups)[rows], []
        for number, places in blend.parts:
            shape = self.shapes[number]
            keys = tuple(slice(None) if place is None else place for place in places)
            positions = np.arange(math.prod(shape)).reshape(shape)[keys].ravel()
            inside = (groups >= 0) & (groups < len(positions))
            if not inside.all() and blend.groups.owner is not None:
                raise NotRestored("the data have more clusters than the original model")
            columns.append(
                elements_of(number, np.where(inside, positions.take(groups, mode="clip"), UNUSED))
            )
        return np.stack(columns, axis=1)

    def _standard(
        self, blend: Blend, rows: np.ndarray, effects: np.ndarray, draws: range
    ) -> np.ndarray:
        """The standard effects, given their blends. What those leave open is standard normal."""
        loadings = self.run(blend.loadings, draws, {})
        loadings = loadings[:, rows] if loadings.shape[1] > 1 else loadings
        mixing = get_mixing(self.restoration.forms[blend.parts[0][0]].mixing)
        prior = mixing.sample(self.rng, (*effects.shape[:2], len(blend.parts)))[..., None]
        sizes = np.linalg.norm(loadings, axis=-1, keepdims=True)
        sizes[sizes == 0] = 1.0
        gap = (effects[..., None] - loadings @ prior) / sizes
        return (prior + np.linalg.pinv(loadings / sizes) @ gap)[..., 0]

    def latents(
        self, elements: list[np.ndarray], effects: Sequence[np.ndarray], draws: range
    ) -> list[np.ndarray]:
        """Each latent variable at these draws. An element that no row reads follows its prior."""
        forms, blends = self.restoration.forms, self.restoration.blends
        if blends:
            parts = zip(blends, self._first_rows(), effects, strict=True)
            effects = [self._standard(*part, draws) for part in parts]
        given = {}
        for number, (form, shape) in enumerate(zip(forms, self.shapes, strict=True)):
            u = get_mixing(form.mixing).sample(self.rng, (len(draws), math.prod(shape)))
            for own, values in zip(elements, effects, strict=True):
                mine = own // STRIDE == number
                u[:, own[mine] % STRIDE] = values[:, mine]
            given[form.u] = u.reshape(len(draws), *shape).astype(form.u.dtype)
        return [self.run(form.variable.graph, draws, given) for form in forms]

    def add_latents(self, effects: list[np.ndarray]) -> None:
        elements, made = self.elements(), dict[str, np.ndarray]()
        for draws in self.batches():
            own = [values[draws.start : draws.stop] for values in effects]
            for form, values in zip(
                self.restoration.forms, self.latents(elements, own, draws), strict=True
            ):
                self._store(made, form.variable.name, draws, values)
        self.found |= made

    def add(self, variable: Removed) -> None:
        made: dict[str, np.ndarray] = {}
        for draws in self.batches():
            self._store(made, variable.name, draws, self.run(variable.graph, draws, {}))
        self.found |= made

    def _store(
        self, made: dict[str, np.ndarray], name: str, draws: range, values: np.ndarray
    ) -> None:
        if name not in made:
            if (size := self.sampled.n_draws * values[0].nbytes) > MOST_BYTES:
                raise NotRestored(f"its draws would take {size / 1e9:,.1f} GB")
            made[name] = np.empty((self.sampled.n_draws, *values.shape[1:]), values.dtype)
        made[name][draws.start : draws.stop] = values

    def axes(self, variable: Removed, shape: tuple[int, ...]) -> dict[str, Any]:
        """Its dimensions with their labels, as PyMC gives them."""
        found, posterior = {}, self.sampled.posterior
        for axis, (length, dim) in enumerate(
            itertools.zip_longest(shape, variable.dims[: len(shape)])
        ):
            coords = self.model.coords.get(dim)
            dim = dim or f"{variable.name}_dim_{axis}"
            if posterior.sizes.get(dim) == length:
                found[dim] = posterior[dim].values
            elif coords is not None and len(coords) == length:
                found[dim] = storable(pd.Index(coords, tupleize_cols=False))
            else:
                found[dim] = np.arange(length)
        return found


def variables(
    responses: list[Sampled], effects: list[list[np.ndarray]], rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """`effects` has, per response and term, all draws of the kernel's effects."""
    found: dict[str, np.ndarray] = {}
    pairs = zip(responses, effects, strict=True)
    sets = [
        (Restorer(x, found, rng), own) for x, own in pairs if x.source and x.source[1].restoration
    ]
    removed: dict[str, tuple[Restorer, Removed]] = {}
    for restorer, own in sets:
        latents = [form.variable for form in restorer.restoration.forms]
        removed |= {x.name: (restorer, x) for x in latents}
        try:
            restorer.add_latents(own)
        except NotRestored as reason:
            warn(f'"{latents[0].name}" is not restored, since {reason}.', DataWarning)
    all_latents = removed.keys() <= found.keys()
    for kind in ("drawn", "derived") if all_latents else ():
        others = {x.name: (one, x) for one, _ in sets for x in getattr(one.restoration, kind)}
        removed |= others
        for restorer, variable in others.values():
            try:
                restorer.add(variable)
            except NotRestored as reason:
                warn(f'"{variable.name}" is not restored, since {reason}.', DataWarning)
    labelled = {}
    for name, values in found.items():
        restorer, variable = removed[name]
        array = restorer.sampled.labelled(values, restorer.axes(variable, values.shape[1:]))
        labelled[name] = array.assign_attrs(restored="after integration")
    return labelled


def summaries(sampled: Sampled, walk: Walk, level: float) -> dict[str, pd.DataFrame]:
    """Of each latent variable, with a row per element."""
    restorer = Restorer(sampled, {}, walk.rng.spawn(1)[0])
    forms, stream = restorer.restoration.forms, each_draw(sampled, walk)
    check_tally(sum(map(math.prod, restorer.shapes)), "effects", "Fit fewer clusters")
    tallies, frames = [Tally(sampled.n_draws) for _ in forms], {}
    try:
        elements = restorer.elements()
    except NotRestored as reason:
        raise ValueError(f"The effects cannot be summarised, since {reason}.") from None
    for draws in restorer.batches():
        effects = np.array([own for (own,) in itertools.islice(stream, len(draws))])
        latents = restorer.latents(elements, [effects], draws)
        for tally, values in zip(tallies, latents, strict=True):
            for one in values:
                tally.add(one.ravel())
    next(stream, None)  # its end warns of doubts
    for form, tally, values in zip(forms, tallies, latents, strict=True):
        axes = restorer.axes(form.variable, values.shape[1:]) or {"element": [0]}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        index = index if len(axes) > 1 else index.get_level_values(0)
        frames[form.variable.name] = pd.DataFrame(tally.summarize(level).T, index, STATISTICS)
    return frames
