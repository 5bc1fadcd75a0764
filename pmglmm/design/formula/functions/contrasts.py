"""The contrasts that `C(x, ...)` may name. formulaic has their matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.limits import MAX_BASIS_SIZE


class Contrasts(NamedTuple):
    """A choice of contrasts, before the levels are known."""

    name: str  # in formulaic's `contr`
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    n_levels: int | None = None  # R's first argument, with which `base` is a position

    def matrix(self, levels: list[Any]) -> pd.DataFrame:
        """A row for each level, and a labelled column for each coefficient."""
        from formulaic.transforms import ContrastsRegistry  # slow to import

        options = dict(self.options)
        if self.n_levels is not None:
            if self.n_levels != len(levels):
                raise ValueError(
                    f"They are for {self.n_levels} levels, but there are {len(levels)}. To name "
                    "the base, write Treatment(level)."
                )
            if "base" in options:
                options["base"] = dict(enumerate(levels, 1)).get(options["base"])
        if self.name == "poly" and len(levels) > MAX_BASIS_SIZE:
            raise ValueError(f"The limit for polynomials is {MAX_BASIS_SIZE} levels.")
        chosen = getattr(ContrastsRegistry, self.name)(*self.arguments, **options)
        return chosen.get_coding_matrix(levels).astype(float)


POLYNOMIAL = Contrasts("poly", (), {})


def _as_patsy(name: str) -> Callable[..., Contrasts]:
    def choose(*arguments: Any, **options: Any) -> Contrasts:
        options = {"base" if key == "reference" else key: options[key] for key in options}
        options = {key: _listed(value) for key, value in options.items()}
        return Contrasts(name, tuple(map(_listed, arguments)), options)

    return choose


def _as_r(name: str) -> Callable[..., Contrasts]:
    def choose(*arguments: Any, **options: Any) -> Contrasts:
        if not arguments or type(arguments[0]) is not int:
            return _as_patsy(name)(*arguments, **options)
        if len(arguments) > 1:
            raise ValueError("name the arguments of contrasts that follow the number of levels")
        return _as_patsy(name)(**options)._replace(n_levels=arguments[0])

    return choose


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


_NAMES = ("diff", "helmert", "poly", "sum", "treatment")
CONTRASTS = {
    **{name.title(): _as_patsy(name) for name in _NAMES},
    **{f"contr.{name}": _as_r(name) for name in (*_NAMES, "SAS", "custom")},
}
