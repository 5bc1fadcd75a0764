"""The distributions of the cluster effects."""

from pmglmm.core.errors import check_choice
from pmglmm.mixing import cauchy, logistic, normal
from pmglmm.mixing.base import Mixing
from pmglmm.simd import Vec, inline

__all__ = ["MIXINGS", "NORMAL", "Mixing", "derivatives", "get_mixing", "log_density"]

NORMAL = normal.MIXING
MIXINGS = {mixing.name: mixing for mixing in (normal.MIXING, logistic.MIXING, cauchy.MIXING)}


def get_mixing(name: str) -> Mixing:
    check_choice("mixing", name, MIXINGS)
    return MIXINGS[name]


@inline
def log_density(code: int, u: Vec) -> Vec:
    """For kernels, which know a distribution by its code."""
    if code == normal.CODE:
        return normal.log_density(u)
    return logistic.log_density(u) if code == logistic.CODE else cauchy.log_density(u)


@inline
def derivatives(code: int, u: Vec) -> tuple[Vec, Vec, Vec]:
    if code == normal.CODE:
        return normal.derivatives(u)
    return logistic.derivatives(u) if code == logistic.CODE else cauchy.derivatives(u)
