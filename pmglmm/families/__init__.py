"""The distributions of a row's response, under Bambi's names."""

from pmglmm.core.errors import check_choice
from pmglmm.families.base import Family
from pmglmm.families.categories.binomial import Bernoulli, Binomial
from pmglmm.families.categories.categorical import Categorical
from pmglmm.families.categories.cluster_thresholds import ClusterThresholds
from pmglmm.families.categories.cumulative import Cumulative
from pmglmm.families.continuous.gamma import Gamma
from pmglmm.families.continuous.gaussian import Gaussian
from pmglmm.families.continuous.mean_variance import MeanVariance
from pmglmm.families.counts.hurdle import HurdleNegativeBinomial, HurdlePoisson
from pmglmm.families.counts.negativebinomial import NegativeBinomial
from pmglmm.families.counts.poisson import Poisson
from pmglmm.families.counts.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = ["FAMILIES", "Family", "get_family"]

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (
        Bernoulli,
        Binomial,
        Poisson,
        Gaussian,
        MeanVariance,
        NegativeBinomial,
        Gamma,
        Cumulative,
        Categorical,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        HurdlePoisson,
        HurdleNegativeBinomial,
    )
}
# Names in R and in statsmodels, whose nearest spelling here would often be the wrong family.
ELSEWHERE = {
    "negativebinomial": ("nb", "nbinom", "nbinom2", "negbin", "negbinomial"),
    "bernoulli": ("binary", "logistic", "logit", "probit"),
    "cumulative": ("ordinal", "ordered"),
    "categorical": ("multinomial",),
    "gaussian": ("normal",),
    "zero_inflated_poisson": ("zip",),
    "zero_inflated_negativebinomial": ("zinb",),
}


def get_family(name: str, link: str | None = None, thresholds: str = "shared") -> Family:
    """The family of that name, with that link or its default one."""
    for ours, theirs in ELSEWHERE.items():
        if isinstance(name, str) and name not in FAMILIES and name.casefold() in theirs:
            raise ValueError(f'family="{name}" is not known by that name. Use family="{ours}".')
    check_choice("family", name, FAMILIES)
    check_choice("thresholds", thresholds, ("shared", "cluster"))
    kind = FAMILIES[name]
    if thresholds == "cluster":
        if kind is not Cumulative:
            raise ValueError(
                f'thresholds="cluster" needs family="cumulative": family="{name}" has no '
                "thresholds. Leave it out."
            )
        kind = ClusterThresholds
    if link is None:
        return kind(kind.links[0])
    check_choice("link", link, kind.links, f' for family="{name}"')
    return kind(link)


def restore_family(name: str, link: str, thresholds: str, levels: tuple[str, ...] | None) -> Family:
    """A built-in family, from what is stored of it."""
    return get_family(name, link, thresholds).for_levels(levels)
