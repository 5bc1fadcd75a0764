"""What every family provides."""

from pmglmm.families.base.density import LogisticTerm
from pmglmm.families.base.family import Family, Limit, is_count
from pmglmm.families.base.traits import Traits

__all__ = ["Family", "Limit", "LogisticTerm", "Traits", "is_count"]
