"""The distributions of a row's response, under Bambi's names."""

import importlib.util

from pmglmm.errors import check_choice
from pmglmm.families.base import Family
from pmglmm.families.binomial import Bernoulli, Binomial
from pmglmm.families.cumulative import Cumulative
from pmglmm.families.gamma import Gamma
from pmglmm.families.gaussian import Gaussian
from pmglmm.families.hurdle import HurdleNegativeBinomial, HurdlePoisson
from pmglmm.families.negativebinomial import NegativeBinomial
from pmglmm.families.poisson import Poisson
from pmglmm.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = ["FAMILIES", "Family", "get_family"]

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (
        Bernoulli,
        Binomial,
        Poisson,
        Gaussian,
        NegativeBinomial,
        Gamma,
        Cumulative,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        HurdlePoisson,
        HurdleNegativeBinomial,
    )
}

if importlib.util.find_spec("pmglmm.families.mean_variance"):
    FAMILIES["mean_variance"] = importlib.import_module(
        "pmglmm.families.mean_variance"
    ).MeanVariance


def get_family(name: str, link: str | None = None) -> Family:
    """The family of that name, with that link or its default one."""
    check_choice("family", name, FAMILIES)
    kind = FAMILIES[name]
    if link is None:
        return kind(kind.links[0])
    check_choice("link", link, kind.links, f' for family="{name}"')
    return kind(link)
