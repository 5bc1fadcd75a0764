"""A marginal variable less its arrays, and the way from its arrays to an `Integrator`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import ClusterTerm, Response, check_weights, encode_clusters
from pmglmm.covariance import Covariance
from pmglmm.families import Family
from pmglmm.families.limited import check_column
from pmglmm.integration.base import Integrator
from pmglmm.integration.choice import NodeChoice, build_integrator
from pmglmm.pickles import Storable

# The `sd` of a cluster's rows may come from one formula and still differ by rounding.
SAME_SD = 1e-10
UNEVEN_SD = '"sd" has a value per row, which must be the same for all rows of a cluster.'


@dataclass(frozen=True)
class Structure(Storable):
    """Its data are vectors with a value per row, in the order of `column_names`."""

    family: Family
    terms: tuple[Covariance, ...]
    has_z: tuple[bool, ...]  # per term
    columns: tuple[str, ...]  # those of the family's that were given
    has_weights: bool
    n_nodes: NodeChoice
    sd_by_row: bool = False
    profiled: bool = False  # whether the intercepts are fixed effects
    level: int = 0  # of accuracy
    in_row_order: bool = False  # whether clusters, if all have one row, keep the order of the rows
    predictors: tuple[tuple[int, ...], ...] = ()  # per term, as `ClusterTerm.predictors`; or none
    links: tuple[ClusterTerm | None, ...] = ()  # per term, its clusters if they are linked; or none
    occasions: Occasions | None = None  # if residuals are correlated

    @property
    def warns(self) -> bool:
        """Whether the Op warns of each doubtful integral."""
        return False

    def quietly(self) -> "Structure":
        """For a caller that checks the integrals itself."""
        return self

    @property
    def n_scale(self) -> int:
        return 0 if self.profiled else sum(term.n_scale for term in self.terms)

    @property
    def column_names(self) -> list[str]:
        """The arguments that the columns came from."""
        names = ["observed", *self.columns] + ["weights"] * self.has_weights
        for term, has_z in zip(self.terms, self.has_z, strict=True):
            owner = f" of {term.factor}" * (len(self.terms) > 1)
            names += [f"groups{owner}"] + [f"z{owner}"] * (len(term.names) * has_z)
        return names

    def read(self, columns: Sequence[Any]) -> tuple[Response, tuple[ClusterTerm, ...]]:
        """Check the data, and copy them. A column that is None is neither checked nor used."""
        named = list(zip(self.column_names, columns, strict=True))
        if lengths := [(name, len(column)) for name, column in named if column is not None]:
            check_lengths(lengths)
            self._check_occasions(lengths[0][1])
        rest = iter(named)

        def numbers() -> Any:
            name, column = next(rest)
            if column is not None:
                column = np.array(column, dtype=float)
                check_column(column, name)
            return column

        y = numbers()
        own = {name: numbers() for name in self.columns}
        weights = numbers() if self.has_weights else None
        if weights is not None:
            check_weights(weights, "weights")
        response, terms = Response(y, own, weights, occasions=self.occasions), []
        self.family.check_columns(**response.columns)
        if y is not None:
            self.family.check(response, "observed")
        for term, has_z in zip(self.terms, self.has_z, strict=True):
            name, groups = next(rest)
            codes, labels = encode_clusters(np.array(groups), name)
            z = np.column_stack([numbers() for _ in term.names]) if has_z else None
            about = (term.names, term.structure, term.mixing)
            terms.append(ClusterTerm(term.factor, codes, labels, z, *about, options=term.options))
        for i, places in enumerate(self.predictors):
            terms[i] = replace(terms[i], predictors=places)
        for i, kept in enumerate(self.links):
            if kept is not None:
                linked: dict[str, Any] = {"dependence": kept.dependence, "members": kept.members}
                labels, z = pd.RangeIndex(kept.n_clusters), terms[i].columns
                terms[i] = replace(terms[i], codes=kept.codes, labels=labels, z=z, **linked)
        return response, tuple(terms)

    def _check_occasions(self, n_rows: int) -> None:
        if self.occasions is not None and n_rows != len(self.occasions.codes):
            raise ValueError(
                f'Under residual="{self.family.residual}" the model keeps the times and clusters '
                f"of its {len(self.occasions.codes):,} rows, but got {n_rows:,} rows. For other "
                "rows, use Model.predict(idata, new_data)."
            )

    def integrator(self, columns: Sequence[Any]) -> Integrator:
        response, terms = self.read(columns)
        if (
            self.in_row_order
            and not any(self.links)
            and all(term.n_clusters == len(term.codes) for term in terms)
        ):
            rows = np.arange(len(response.y))
            terms = tuple(replace(t, codes=rows, labels=t.labels[t.codes]) for t in terms)
        if self.profiled:
            from pmglmm.integration.fixed.integrator import ProfileIntegrator

            return ProfileIntegrator(response, terms[0], self.family)
        return build_integrator(response, terms, self.family, self.n_nodes)

    def check_sizes(self, n_rows: int, n_clusters: int, sizes: Sequence[int]) -> None:
        """Raise unless `sizes`, as `sizes_of` gives them, suit the data."""
        n_eta, n_sd, n_scale, n_aux = sizes
        self._check_occasions(n_eta)
        check_lengths([("groups", n_rows), ("eta", n_eta // self.family.n_predictors)])
        if n_sd not in (-1, n_clusters):
            raise ValueError(
                f'"sd" has {n_sd:,} values, but "groups" has {n_clusters:,} clusters. '
                "Give one value for all, or one per cluster in the order of the sorted labels."
            )
        if (n_scale, n_aux) != (self.n_scale, len(self.family.aux_labels)):
            raise ValueError(
                f"Expected {self.n_scale} values of sd and corr and {len(self.family.aux_labels)} "
                f"of aux, but got {n_scale} and {n_aux}. Check their shapes."
            )


def sizes_of(eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> tuple[int, int, int, int]:
    """The second is -1 where all clusters share one scale."""
    return eta.size, scale.shape[0] if scale.ndim == 2 else -1, scale.shape[-1], aux.size


def one_per_cluster(sd: np.ndarray, term: ClusterTerm) -> np.ndarray:
    """From a vector with a value per row."""
    check_lengths([("groups", len(term.codes)), ("sd", len(sd))])
    found = np.empty(term.n_clusters)
    found[term.codes[::-1]] = sd[::-1]
    if (bad := np.abs(found[term.codes] - sd) > SAME_SD * sd).any():
        raise ValueError(f"{UNEVEN_SD} The first that differs is at index {np.argmax(bad)}.")
    return found


def check_lengths(lengths: Sequence[tuple[str, int]]) -> None:
    """Raise unless the named arguments all have the same number of rows, and some."""
    first, n_rows = lengths[0]
    if n_rows == 0:
        raise ValueError(f'"{first}" has no rows. Give at least one.')
    for name, length in lengths:
        if length != n_rows:
            raise ValueError(
                f'"{name}" has {length:,} rows, but "{first}" has {n_rows:,}. Give each a value '
                "per row; with pm.set_data, change them together."
            )
