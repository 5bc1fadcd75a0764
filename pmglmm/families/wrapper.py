"""A family that is made of another."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from pmglmm.core.problem import Response
from pmglmm.families.base import Family, Traits


@dataclass(frozen=True)
class Wrapper(Family):
    """It declares what `inner` declares, from its name on, unless a subclass says otherwise."""

    inner: Family

    def check_columns(self, **columns: Any) -> None:
        self.inner.check_columns(**columns)

    def check(self, response: Response, name: str, index: Sequence[Any] | None = None) -> None:
        self.inner.check(response, name, index)

    def in_support(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.in_support(y, **columns)


for _name in Traits.__annotations__.keys() - {"link"} | {"eta_range", "threshold_slopes"}:
    setattr(Wrapper, _name, property(attrgetter(f"inner.{_name}")))
