"""The distributions of the cluster effects."""

from pmglmm.core.errors import check_choice
from pmglmm.families.mixing import cauchy, logistic, normal
from pmglmm.families.mixing.base import Mixing

__all__ = ["MIXINGS", "NORMAL", "Mixing", "get_mixing"]

NORMAL = normal.MIXING
MIXINGS = {mixing.name: mixing for mixing in (normal.MIXING, logistic.MIXING, cauchy.MIXING)}


def get_mixing(name: str) -> Mixing:
    check_choice("mixing", name, MIXINGS)
    return MIXINGS[name]
