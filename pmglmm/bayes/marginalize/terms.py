"""From the pieces of a predictor to `eta` and the terms of a marginal variable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.basic import equal_computations
from pytensor.tensor.basic import Join

from pmglmm.bayes.distributions import Term
from pmglmm.bayes.graphs import is_constant, is_elemwise, value_at
from pmglmm.bayes.marginalize.latents import Latents, Refusal
from pmglmm.bayes.marginalize.pieces import Positions, Summand, is_copy, rearranges, take, times

SAME_FACTOR = 1e-10  # relative; rows of one cluster may differ by rounding
LEAST_EIGENVALUE = 1e-6  # of a correlation matrix; a singular one is left below it by rounding


def without_effects(variable: Any, latents: Latents) -> Any:
    """With each latent variable at its mean. It may only broadcast to its old shape; None is 0."""
    if not latents.reach(variable):
        return variable
    node = variable.owner
    if variable in latents.found:
        mean = without_effects(latents.found[variable].mean, latents)
        return (
            None if mean is None or (is_constant(mean) and not latents.value(mean).any()) else mean
        )
    single = is_copy(variable) or rearranges(node.op)
    parts = [without_effects(x, latents) for x in node.inputs[: 1 if single else None]]
    left = [part for part in parts if part is not None]
    if is_elemwise(variable, scalar.Add):
        return sum(left[1:], start=left[0]) if left else None
    if is_elemwise(variable, scalar.Sub) and len(left) == 1:
        return left[0] if parts[1] is None else -left[0]
    if len(left) < len(parts) and not isinstance(node.op, Join):
        return None
    if isinstance(node.op, Join) and not any(part.ndim for part in left):
        return None
    if is_copy(variable):
        return left[0]
    if is_elemwise(variable):
        return node.op(*left)
    if single and all(left[0].type.broadcastable):
        return pt.shape_padleft(left[0].squeeze(), variable.ndim)
    inputs = []
    for old, new in zip(node.inputs, parts, strict=False):
        if new is None or new.type.broadcastable != old.type.broadcastable:
            new = pt.broadcast_to(np.float64(0) if new is None else new, latents.value(old).shape)
        inputs.append(new)
    shapes = node.inputs[len(parts) :]
    return node.op(*inputs, *(latents.value(x) if latents.reach(x) else x for x in shapes))


@dataclass(eq=False)
class LatentFactor:
    """The pieces that share their clusters. `known` marks the rows whose cluster matters."""

    groups: Positions
    known: np.ndarray
    pieces: list[Summand] = field(default_factory=list)

    def adopt(self, groups: Positions, known: np.ndarray, related: bool) -> bool:
        """`related` says that the piece's variable has these clusters, so no row need show it."""
        if self.groups.live is not None or groups.live is not None:
            return equal_computations([self.groups.graph], [groups.graph])
        both = self.known & known
        if not (related or both.any()) or (self.groups.value != groups.value)[both].any():
            return False
        self.groups = Positions(np.where(self.known, self.groups.value, groups.value))
        self.known = self.known | known
        return True


def _axes(piece: Summand) -> list[int]:
    return [axis for axis, entry in enumerate(piece.index) if isinstance(entry, Positions)]


def _groups(piece: Summand, latents: Latents) -> Positions:
    entries = [entry for entry in piece.index if isinstance(entry, Positions)]
    latent = latents.found[piece.latent]
    if not entries:
        raise Refusal(f'Every row has the same element of "{piece.latent.name}": no clusters.')
    if latent.joint and isinstance(piece.index[-1], Positions):
        raise Refusal(f'The clusters of "{piece.latent.name}" are correlated with one another.')
    if len(entries) == 1:
        return entries[0]
    if any(entry.live is not None for entry in entries):
        raise Refusal(f'"{piece.latent.name}" has two indices that are pm.Data. Combine them.')
    shape = [latents.value(piece.latent).shape[axis] for axis in _axes(piece)]
    return Positions(np.ravel_multi_index([entry.value for entry in entries], shape))


def find_factors(pieces: Sequence[Summand], latents: Latents) -> list[LatentFactor]:
    factors: list[LatentFactor] = []
    homes: dict[Any, tuple[LatentFactor, list[int]]] = {}
    for piece in sorted(pieces, key=lambda piece: piece.z is not None):
        groups = _groups(piece, latents)
        known = np.ones(len(groups.value), dtype=bool)
        if piece.z is not None and is_constant(piece.z):
            known = latents.value(piece.z) != 0
        related = piece.latent in homes
        home = [homes[piece.latent][0]] if related else factors
        factor = next((factor for factor in home if factor.adopt(groups, known, related)), None)
        if factor is None:
            factors.append(factor := LatentFactor(groups, known))
        if homes.setdefault(piece.latent, (factor, _axes(piece))) != (factor, _axes(piece)):
            raise Refusal(f'A row has the effects of several clusters of "{piece.latent.name}".')
        factor.pieces.append(piece)
    return factors


def _covariance(one: Summand, other: Summand, latents: Latents) -> Any:
    """Of two pieces less their `z`; None if they are independent."""
    latent, fixed = (
        latents.found[one.latent],
        slice(-1 if latents.found[one.latent].joint else None),
    )
    places = [[e for e in piece.index[fixed] if isinstance(e, int)] for piece in (one, other)]
    if one.latent is not other.latent or places[0] != places[1]:
        return None
    if latent.joint:
        shared = take(latent.spread, (*one.index, other.index[-1]))
    else:
        shared = take(latent.spread, one.index) ** 2
    return times(times(one.factor, other.factor), shared)


def _total(ones: list[Summand], others: list[Summand], latents: Latents) -> Any:
    found = (_covariance(one, other, latents) for one in ones for other in others)
    parts = [part for part in found if part is not None]
    return sum(parts[1:], start=parts[0]) if parts else None


def _sd(pieces: list[Summand], latents: Latents) -> Any:
    piece, latent = pieces[0], latents.found[pieces[0].latent]
    if len(pieces) > 1 or latent.joint:
        return pt.sqrt(_total(pieces, pieces, latents))
    sd = pt.cast(take(latent.spread, piece.index), "float64")
    return sd if piece.factor is None else pt.abs(piece.factor) * sd


def _same_z(one: Any, other: Any, latents: Latents) -> bool:
    if one is None or other is None:
        return one is other
    if is_constant(one) and is_constant(other):
        return np.array_equal(latents.value(one), latents.value(other))
    return equal_computations([one], [other])


def _labels(factor: LatentFactor, latents: Latents) -> Any:
    """The model's coordinates for the clusters, if it has them and the groups cannot change."""
    if factor.groups.live is not None:
        return factor.groups.live
    model, piece = latents.model, factor.pieces[0]
    dims, axes = model.named_vars_to_dims.get(piece.latent.name), _axes(piece)
    if dims and len(axes) == 1 and (coords := model.coords.get(dims[axes[0]])) is not None:
        labels = pd.Index(coords, tupleize_cols=False)
        if labels.is_unique and factor.groups.value.max() < len(labels):
            return labels.take(factor.groups.value)
    return factor.groups.value


def build_term(factor: LatentFactor, latents: Latents, alone: bool) -> Term:
    effects: list[list[Summand]] = []
    for piece in factor.pieces:
        alike = [effect for effect in effects if _same_z(effect[0].z, piece.z, latents)]
        alike[0].append(piece) if alike else effects.append([piece])
    first = latents.found[factor.pieces[0].latent]
    mixings = {latents.found[piece.latent].mixing for piece in factor.pieces}
    if mixings != {"normal"} and len(factor.pieces) > 1:
        raise Refusal("Logistic or Cauchy effects must be one intercept, used once.")
    sd, z = [_sd(effect, latents) for effect in effects], [effect[0].z for effect in effects]
    lone = len(z) == 1 and z[0] is None
    if any(value.ndim for value in sd):
        if not (alone and lone):
            raise Refusal("A scale may differ between clusters only for a lone intercept.")
        _check_factors(factor, latents)
    common = {"groups": _labels(factor, latents), "mixing": first.mixing}
    if lone:
        return Term(first.name, sd=sd[0], **common)
    design = pt.stack(pt.broadcast_arrays(*(np.float64(1) if x is None else x for x in z)), axis=1)
    pairs = [(i, j) for i in range(len(z)) for j in range(i + 1, len(z))]
    shared = [_total(effects[i], effects[j], latents) for i, j in pairs]
    corr = None
    if any(value is not None for value in shared):
        both = zip(shared, pairs, strict=True)
        corr = pt.stack([0.0 if x is None else x / (sd[i] * sd[j]) for x, (i, j) in both])
        _check_correlations(corr, len(z), latents)
    z_given = latents.value(design) if is_constant(design) else design
    return Term(first.name, sd=pt.stack(sd), z=z_given, corr=corr, **common)


def _check_correlations(corr: Any, n: int, latents: Latents) -> None:
    """A singular matrix would have a Cholesky factor or none, as rounding happened to fall."""
    for point in latents.points:
        matrix = np.eye(n)
        matrix[np.triu_indices(n, 1)] = value_at(corr, point)
        if np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix, "U")[0] > LEAST_EIGENVALUE:
            return
    raise Refusal(
        "A cluster's effects are perfectly correlated, as when one variable is both its intercept "
        "and its slope. Give each its own variable, or use it once, as in u[g] * (1 + x)."
    )


def _check_factors(factor: LatentFactor, latents: Latents) -> None:
    codes = factor.groups.value
    for piece in (piece for piece in factor.pieces if piece.factor is not None):
        for point in latents.points:
            by_row, by_cluster = value_at(piece.factor, point), np.empty(codes.max() + 1)
            by_cluster[codes] = by_row
            if not np.allclose(by_cluster[codes], by_row, rtol=SAME_FACTOR, atol=0):
                raise Refusal(
                    f'"{piece.latent.name}" is multiplied by parameters that differ between the '
                    "rows of one cluster."
                )
