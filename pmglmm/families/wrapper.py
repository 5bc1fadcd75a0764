"""A family that is made of another."""

from dataclasses import dataclass
from operator import attrgetter

from pmglmm.families.base import Family, Traits


@dataclass(frozen=True)
class Wrapper(Family):
    """It declares what `inner` declares, from its name on, unless a subclass says otherwise."""

    inner: Family


for _name in Traits.__annotations__.keys() - {"link"} | {"eta_range", "threshold_slopes"}:
    setattr(Wrapper, _name, property(attrgetter(f"inner.{_name}")))
