"""Blocks of rows with densities of their own that share effects, as read from a PyMC model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmglmm.bayes.ops.structure import Structure, check_lengths
from pmglmm.compiler.expressions import Density
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families.base.traits import Traits

# An element of a latent variable is known by its flat position, plus this times the variable's
# number. A row that reads no element has UNUSED.
STRIDE, UNUSED = 2**30, -(2**31)
STALE = "Set the data of the original model, and marginalize it again."


class LinkedEffects(NamedTuple):
    """The sets of elements that rows tie together. A row that reads none is a cluster by itself."""

    codes: list[np.ndarray]  # per block, each row's cluster
    slots: list[list[np.ndarray]]  # per block and use, which effect each row reads, or -1
    sizes: np.ndarray  # each cluster's number of effects
    members: np.ndarray  # the elements, by cluster and then by slot

    @property
    def n_effects(self) -> int:
        return max(int(self.sizes.max()), 1)

    @property
    def elements(self) -> np.ndarray:
        """As (n_clusters, n_effects), where a cluster with fewer has UNUSED."""
        table = np.full((len(self.sizes), self.n_effects), UNUSED)
        table[np.arange(self.n_effects) < self.sizes[:, None]] = self.members
        return table


def find_clusters(blocks: Sequence[Sequence[np.ndarray]]) -> LinkedEffects:
    """From the elements that the rows read: per block, an array for each use of the effects."""
    starts = np.cumsum([0, *(len(uses[0]) for uses in blocks)])
    read = np.concatenate([use for uses in blocks for use in uses])
    rows = np.concatenate(
        [np.tile(np.arange(*starts[b : b + 2]), len(uses)) for b, uses in enumerate(blocks)]
    )
    used = read != UNUSED
    elements, which = np.unique(read[used], return_inverse=True)
    n, n_nodes = len(elements), len(elements) + starts[-1]
    links = sparse.coo_array((np.ones(len(which)), (which, n + rows[used])), (n_nodes, n_nodes))
    n_clusters, cluster = connected_components(links, directed=False)
    sizes, order = (
        np.bincount(cluster[:n], minlength=n_clusters),
        np.argsort(cluster[:n], stable=True),
    )
    rank, slots = np.empty(n, np.int64), np.full(len(read), -1)
    rank[order] = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    slots[used] = rank[which]
    ends = np.cumsum([len(uses) * len(uses[0]) for uses in blocks])
    parts = zip(np.split(slots, ends[:-1]), blocks, strict=True)
    return LinkedEffects(
        np.split(cluster[n:].astype(np.int64), starts[1:-1]),
        [np.split(part, len(uses)) for part, uses in parts],
        sizes,
        elements[order],
    )


def elements_of(number: int, positions: np.ndarray) -> np.ndarray:
    positions = np.asarray(positions, dtype=np.int64)
    return np.where(positions == UNUSED, UNUSED, positions + number * STRIDE)


def column_name(j: int) -> str:
    return f"column[{j}]" if j else "y"


@dataclass(frozen=True)
class BlockFamily(Traits):
    """What an integrator asks of a family, for densities that read the effects themselves."""

    link: str = field(default="identity", init=False)
    name: str  # type: ignore[misc]
    blocks: tuple[Density, ...]
    n_effects: int
    n_predictors: int = 1

    adds_effects = log_concave = smooth = False
    tuned: ClassVar[None] = None

    @property
    def aux_labels(self) -> list[str]:
        return [part.value for part in self.blocks[0].aux]

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        return

    def for_terms(self, terms: Sequence[ClusterTerm]) -> "BlockFamily":
        return self

    def is_curved(self, k: int) -> bool:
        return False

    def side(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        return np.zeros(len(y))

    def max_step(self, total: np.ndarray) -> np.ndarray:
        return np.full(len(total), np.inf)


class BlockLayout(NamedTuple):
    """One block's columns: the positions of each use of the effects, and then its data."""

    name: str  # of the variable whose density it is
    latents: tuple[int, ...]  # the number of the latent variable of each use
    slots: tuple[int | None, ...]  # the effect that each use is, or None if a column says which
    n_data: int
    prior_of: int | None  # the latent variable whose own density it is


@dataclass(frozen=True)
class BlockStructure(Structure):
    """The blocks' rows follow one another. After them come those of weight 0 that kernels need."""

    layouts: tuple[BlockLayout, ...] = ()
    quiet: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """It lives only in PyTensor's graphs, which no release promises to open."""
        return type(self), tuple(getattr(self, one.name) for one in fields(self))

    @property
    def warns(self) -> bool:
        return not self.quiet

    def quietly(self) -> Structure:
        return replace(self, quiet=True)

    @property
    def column_names(self) -> list[str]:
        return [one.name for one in self.layouts for _ in range(len(one.latents) + one.n_data)]

    def _split(self, columns: Sequence[Any]) -> tuple[list[list[Any]], list[list[Any]]]:
        """Per block, the elements of each use, and the data."""
        rest, uses, data = iter(columns), [], []
        for layout in self.layouts:
            positions = [next(rest) for _ in layout.latents]
            data.append([np.array(next(rest), dtype=float) for _ in range(layout.n_data)])
            check_lengths([(layout.name, len(x)) for x in (*positions, *data[-1])])
            if any(((x < 0) & (x != UNUSED)).any() for x in positions):
                raise ValueError(f'"{layout.name}" has a negative index of its effects. {STALE}')
            uses.append(list(map(elements_of, layout.latents, positions)))
        return uses, data

    def clusters(self, columns: Sequence[Any]) -> LinkedEffects:
        uses = self._split(columns)[0]
        found = find_clusters(uses)
        for layout, slots in zip(self.layouts, found.slots, strict=True):
            pairs = zip(layout.slots, slots, strict=True)
            moved = any(slot is not None and (own[own >= 0] != slot).any() for slot, own in pairs)
            if moved or found.n_effects > self.n_effects:
                raise ValueError(f'The new data of "{layout.name}" regroup its effects. {STALE}')
        for layout, own in zip(self.layouts, uses, strict=True):
            if not np.isin(found.members[found.members // STRIDE == layout.prior_of], own).all():
                raise ValueError(f'The data index more clusters than "{layout.name}" has. {STALE}')
        return found

    @property
    def n_effects(self) -> int:
        return len(self.terms[0].names)

    def read(self, columns: Sequence[Any]) -> tuple[Response, tuple[ClusterTerm, ...]]:
        clusters, data = self.clusters(columns), self._split(columns)[1]
        n_clusters, n_blocks = len(clusters.sizes), len(self.layouts)
        lacking = [np.setdiff1d(np.arange(n_clusters), codes) for codes in clusters.codes]
        parts = [*clusters.codes, *lacking]
        codes, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        named = {"y": np.zeros(len(codes))}
        if n_blocks > 1:
            named["block"] = np.repeat(np.arange(2.0 * n_blocks) % n_blocks, np.diff(starts))
        for b, layout in enumerate(self.layouts):
            pairs = zip(layout.slots, clusters.slots[b], strict=True)
            for j, values in enumerate([*data[b], *(own for slot, own in pairs if slot is None)]):
                column = named.setdefault(column_name(j), np.zeros(len(codes)))
                column[starts[b] : starts[b + 1]] = values
        n_rows = starts[n_blocks]
        weights = 1.0 * (np.arange(len(codes)) < n_rows) if n_rows < len(codes) else None
        (term,) = self.terms
        labels = pd.RangeIndex(n_clusters)
        response = Response(named.pop("y"), named, weights)
        return response, (
            ClusterTerm(term.factor, codes, labels, None, term.names, term.structure),
        )

    def has_data(self, response: Response, codes: np.ndarray) -> np.ndarray:
        """For each cluster, whether it has a row of a response or a potential."""
        is_data = np.array([layout.prior_of is None for layout in self.layouts])
        blocks = response.columns.get("block", np.zeros(len(codes))).astype(np.int64)
        weights = 1.0 if response.weights is None else response.weights
        return np.bincount(codes, is_data[blocks] * weights) > 0

    def check_sizes(self, n_rows: int, n_clusters: int, sizes: Sequence[int]) -> None:
        if sizes[0] != n_rows * self.family.n_predictors:
            raise ValueError(
                f'The data of "{self.layouts[0].name}" differ in their numbers of rows. With '
                "pm.set_data, change them together."
            )
