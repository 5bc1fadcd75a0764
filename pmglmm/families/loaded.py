"""A family whose effects are multiplied by loadings that are parameters, and so have gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.wrapper import Wrapper


@dataclass(frozen=True)
class WithLoadings(Wrapper):
    """After the inner family's predictors come one for each effect, and one for each loading."""

    targets: tuple[int, ...]  # the inner predictor that each product of the two is added to

    def _state(self) -> dict[str, Any]:
        return {"link": self.link, "inner": self.inner, "targets": self.targets}

    @property
    def log_concave(self) -> bool:
        """It is not claimed, since the step that it allows depends on the loadings' sizes."""
        return False

    @property
    def predictor_names(self) -> tuple[str, ...]:
        own = (f"{kind}[{k}]" for kind in ("effect", "z") for k in range(len(self.targets)))
        return *self.inner.predictor_names, *own

    @property
    def aux(self) -> tuple[Aux, ...]:
        return self.inner.aux

    @property
    def columns_to_draw(self) -> tuple[str, ...]:
        return self.inner.columns_to_draw

    def _added(self, eta: Sequence[Any]) -> list[Any]:
        n, q = self.inner.n_predictors, len(self.targets)
        whole = list(eta[:n])
        for k, effect, z in zip(self.targets, eta[n : n + q], eta[n + q :], strict=True):
            whole[k] = whole[k] + z * effect
        return whole

    def _inner_eta(self, eta: np.ndarray) -> np.ndarray:
        first, *others = self._added(list(np.moveaxis(eta, -1, 0)))
        return np.stack([first, *others], axis=-1) if others else first

    def from_predictors(self, *eta: Any) -> Any:
        return self.inner.from_predictors(*self._added(eta))

    def logp(self, *args: Any, **columns: Any) -> Any:
        return self.inner.logp(*args, **columns)

    def size(self, **columns: Any) -> Any:
        return self.inner.size(**columns)

    def side(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        return np.zeros(len(y))

    def is_curved(self, k: int) -> bool:
        return False

    def max_step(self, total_size: np.ndarray) -> np.ndarray:
        return np.full(len(total_size), np.inf)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.inner.mean(self._inner_eta(eta), aux)

    def variance(self, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.variance(self._inner_eta(eta), aux, **columns)

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.cdf(y, self._inner_eta(eta), aux, **columns)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, **columns: Any
    ) -> np.ndarray:
        return self.inner.sample(rng, self._inner_eta(eta), aux, **columns)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[Any, np.ndarray]:
        level, aux = self.inner.start(response, offset)
        return np.append(level, np.repeat([0.0, 1.0], len(self.targets))), aux
