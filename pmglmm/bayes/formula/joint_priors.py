"""One PyMC variable for each group of parameters, even where its values have different priors.

A posterior then holds exactly the free variables of the PyMC model, as PyMC's own functions need.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pymc.pytensorf import floatX

from pmglmm.covariance import correlation
from pmglmm.fitting.priors import Piece, Prior


class Linear(Transform):
    """Values as `matrix @ free`. Its Jacobian is constant."""

    name, ndim_supp = "working", 1

    def __init__(self, matrix: np.ndarray, inverse: np.ndarray) -> None:
        self.matrix, self.inverse = matrix, inverse

    def forward(self, value: Any, *inputs: Any) -> Any:
        return floatX(value @ self.inverse.T)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return floatX(pt.cast(value, "float64") @ self.matrix.T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value[..., 0]) + np.linalg.slogdet(self.matrix)[1]


class Bounded(Transform):
    """Each value between bounds of its own, either of which may be infinite."""

    name, ndim_supp = "bounded", 1

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.parts = [
            pm.distributions.transforms.Interval(*(b if np.isfinite(b) else None for b in pair))
            if np.isfinite(pair).any()
            else None
            for pair in zip(lower, upper, strict=True)
        ]

    def _each(self, method: str, value: Any, otherwise: Callable[[Any], Any]) -> Any:
        parts = (getattr(part, method) if part else otherwise for part in self.parts)
        return floatX(pt.stack([part(value[..., i]) for i, part in enumerate(parts)], axis=-1))

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._each("forward", value, lambda x: x)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._each("backward", value, lambda x: x)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._each("log_jac_det", value, pt.zeros_like).sum(axis=-1)


class Partials(Transform):
    """The correlations of terms with these numbers of effects, as atanh of partial ones."""

    name, ndim_supp = "partial", 1

    def __init__(self, sizes: list[int]) -> None:
        self.sizes = sizes

    def by_term(self, value: Any, function: Callable[[list[Any], int], list[Any]]) -> Any:
        first, out = 0, []
        for n in self.sizes:
            out += function([value[..., first + k] for k in range(n * (n - 1) // 2)], n)
            first = len(out)
        return floatX(pt.stack(out, axis=-1))

    def from_partials(self, partials: Any) -> Any:
        return self.by_term(
            partials,
            lambda z, n: correlation.correlations_of(correlation.factor_from_partials(z, n)),
        )

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.arctanh(self.by_term(value, correlation.partials_from_correlations))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.from_partials(pt.tanh(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        powers = np.concatenate([correlation.lkj_shapes(1.0, n) for n in self.sizes])
        return -2 * pt.log(pt.cosh(value)) @ powers


class Joined(Transform):
    """One transform for each stretch of a vector."""

    name, ndim_supp = "partial", 1

    def __init__(self, parts: list[tuple[slice, Transform]]) -> None:
        self.parts = parts

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.concatenate([part.forward(value[..., own]) for own, part in self.parts], axis=-1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.concatenate([part.backward(value[..., own]) for own, part in self.parts], axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return sum(part.log_jac_det(value[..., own]) for own, part in self.parts)


def _dist(piece: Piece, prior: Prior, scalar: bool = False) -> Any:
    """A fresh distribution for the piece, before any centring."""
    size = () if scalar else (len(piece.places),)
    if piece.normal is not None:
        if (prior.bounds[0, piece.places] == 0).all():
            return pm.HalfNormal.dist(piece.normal[1], size=size)
        return pm.Normal.dist(*piece.normal, size=size)
    if piece.named is not None:
        return getattr(pm, piece.named[0]).dist(*piece.named[1], size=size)
    given = piece.log_density.dist  # type: ignore[union-attr]
    return change_dist_size(given, () if given.ndim else size, expand=True)


def _custom(name: str, dims: str, size: int, *inputs: Any, **parts: Any) -> Any:
    signature = f"{','.join(['(m)'] + ['(p)'] * len(inputs))}->(m)"
    return pm.CustomDist(name, np.zeros(size), *inputs, signature=signature, dims=(dims,), **parts)


def add_vector(
    name: str, dims: str, pieces: list[Piece], prior: Prior, transform: Transform | None = None
) -> Any:
    """Register `coef` or `sd`. `transform` serves values that have several priors and no bounds."""
    if len(pieces) == 1 and pieces[0].center is None:
        return pm.modelcontext(None).register_rv(_dist(pieces[0], prior), name, dims=(dims,))
    places = np.concatenate([piece.places for piece in pieces])
    lower, upper = prior.bounds[:, places]
    if all(piece.normal is not None for piece in pieces) and (lower == 0).all():
        return pm.HalfNormal(name, [float(p.normal[1]) for p in pieces], dims=dims)  # type: ignore
    shift = np.zeros((len(places),) * 2)  # its square is zero, so I - shift inverts I + shift
    for i, piece in enumerate(pieces):
        shift[i] = 0.0 if piece.center is None else piece.center

    def uncenter(parts: list[Any]) -> Any:
        centered = pt.concatenate(parts)
        return floatX(centered - shift @ centered)

    def logp(value: Any, _: Any) -> Any:
        centered = value + shift @ value
        return sum(
            pm.logp(_dist(p, prior), centered[i : i + 1]).sum() for i, p in enumerate(pieces)
        )

    start = pm.distributions.distribution.support_point
    return _custom(
        name,
        dims,
        len(places),
        dist=lambda _, size: uncenter([_dist(piece, prior) for piece in pieces]),
        logp=logp,
        support_point=lambda *_: uncenter([start(_dist(piece, prior)) for piece in pieces]),
        default_transform=Bounded(lower, upper) if np.isfinite([lower, upper]).any() else transform,
    )


class _Correlations(NamedTuple):
    """The prior of one term's."""

    draw: Callable[[], Any]
    logp: Callable[[Any], Any]
    transform: Transform


def _lkj(piece: Piece) -> _Correlations:
    n, eta = correlation.n_correlated(len(piece.places)), piece.named[1][0]  # type: ignore[index]
    shapes, transform = correlation.lkj_shapes(eta, n), Partials([n])

    def logp(value: Any) -> Any:
        partials = transform.by_term(value, correlation.partials_from_correlations)
        total = correlation.lkj_log_constant(eta, n) + (eta - 1) * pt.log1p(-(partials**2)).sum()
        return pt.switch(pt.all(partials**2 < 1), total, -np.inf)

    return _Correlations(
        lambda: transform.from_partials(2 * pm.Beta.dist(shapes, shapes) - 1), logp, transform
    )


def _lone_correlation(piece: Piece, prior: Prior) -> _Correlations:
    lower, width, standard = 0.0, 1.0, piece
    if piece.named is not None:
        shape, lower, upper = piece.named[1]
        width, standard = upper - lower, replace(piece, named=("Beta", (shape, shape)))
    return _Correlations(
        lambda: lower + width * _dist(standard, prior),
        lambda value: (
            pm.logp(_dist(standard, prior), (value - lower) / width).sum() - np.log(width)
        ),
        Bounded(*prior.bounds[:, piece.places]),
    )


def add_correlations(name: str, dims: str, pieces: list[Piece], prior: Prior) -> Any:
    """Register `corr`, with a prior for each term, or the correlations of residuals."""
    is_lkj = [piece.named is not None and piece.named[0] == "LKJ" for piece in pieces]
    parts = [
        _lkj(piece) if lkj else _lone_correlation(piece, prior)
        for piece, lkj in zip(pieces, is_lkj, strict=True)
    ]
    ends = np.cumsum([len(piece.places) for piece in pieces]).tolist()
    pairs = list(zip(map(slice, [0, *ends], ends), parts, strict=False))
    middle = prior.bounds[:, np.concatenate([piece.places for piece in pieces])].mean(axis=0)
    return _custom(
        name,
        dims,
        ends[-1],
        dist=lambda _, size: floatX(pt.concatenate([part.draw() for part in parts])),
        logp=lambda value, _: sum(part.logp(value[own]) for own, part in pairs),
        support_point=lambda *_: pt.as_tensor(floatX(middle)),
        default_transform=Joined([(own, part.transform) for own, part in pairs]),
    )


def add_thresholds(name: str, dims: str, piece: Piece, prior: Prior, coef: Any) -> Any:
    """Register an ordered `aux`, whose default prior moves with the predictors' means."""
    size = len(piece.places)
    shift = pt.zeros(1) if piece.center is None else (piece.center @ coef)[None]
    return _custom(
        name,
        dims,
        size,
        shift,
        dist=lambda _, shift, size: floatX(pt.sort(_dist(piece, prior)) - shift),
        logp=lambda value, _, shift: (
            pm.logp(_dist(piece, prior), value + shift).sum() + piece.log_constant
        ),
        support_point=lambda _, __, ___, shift: floatX(np.linspace(-1, 1, size) - shift),
        default_transform=pm.distributions.transforms.ordered,
    )


def add_aux(name: str, dims: str | None, piece: Piece, prior: Prior) -> Any:
    return pm.modelcontext(None).register_rv(
        _dist(piece, prior, dims is None), name, dims=dims and (dims,)
    )


def add_lone_correlation(name: str, piece: Piece, prior: Prior) -> Any:
    """Register one that is a scalar."""
    part, bounds = _lone_correlation(piece, prior), prior.bounds[:, piece.places[0]]
    return pm.CustomDist(
        name,
        dist=lambda size: floatX(part.draw()[0]),
        logp=lambda value: part.logp(value[None]),
        support_point=lambda *_: pt.as_tensor(floatX(bounds.mean())),
        default_transform=pm.distributions.transforms.Interval(*bounds),
    )
