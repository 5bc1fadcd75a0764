"""The distributions of a row's response, under Bambi's names."""

from pmglmm.core.errors import check_choice
from pmglmm.families.base import Family
from pmglmm.families.categories.beta_binomial import BetaBinomial
from pmglmm.families.categories.binomial import Bernoulli, Binomial
from pmglmm.families.categories.categorical import Categorical
from pmglmm.families.categories.cluster_thresholds import ClusterThresholds
from pmglmm.families.categories.cumulative import Cumulative
from pmglmm.families.categories.equidistant import Equidistant
from pmglmm.families.continuous.beta import Beta
from pmglmm.families.continuous.exgaussian import ExGaussian
from pmglmm.families.continuous.gaussian import Gaussian
from pmglmm.families.continuous.mean_variance import MeanVariance
from pmglmm.families.continuous.ordered_beta import OrderedBeta
from pmglmm.families.continuous.student import Student
from pmglmm.families.counts.hurdle import HurdleNegativeBinomial, HurdlePoisson
from pmglmm.families.counts.negativebinomial import NegativeBinomial
from pmglmm.families.counts.negativebinomial1 import NegativeBinomial1
from pmglmm.families.counts.poisson import Poisson
from pmglmm.families.counts.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from pmglmm.families.counts.zero_inflated_binomial import ZeroInflatedBinomial
from pmglmm.families.positive.exponential import Exponential
from pmglmm.families.positive.gamma import Gamma
from pmglmm.families.positive.hurdle import HurdleGamma, HurdleLogNormal
from pmglmm.families.positive.lognormal import LogNormal
from pmglmm.families.positive.tweedie import Tweedie
from pmglmm.families.positive.wald import Wald
from pmglmm.families.positive.weibull import Weibull

__all__ = ["BUILT_IN", "FAMILIES", "PROTECTED", "Family", "get_family"]

BUILT_IN: dict[str, type[Family]] = {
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
        BetaBinomial,
        ZeroInflatedBinomial,
        NegativeBinomial1,
        Beta,
        OrderedBeta,
        Student,
        ExGaussian,
        LogNormal,
        Weibull,
        Exponential,
        Wald,
        HurdleGamma,
        HurdleLogNormal,
        Tweedie,
    )
}
FAMILIES = dict(BUILT_IN)  # and those that users register
# The names that no registered family may take. It hides a built-in one of any other name, so that
# adding a family breaks no program.
PROTECTED = frozenset(list(BUILT_IN)[: list(BUILT_IN).index(BetaBinomial.name)])
THRESHOLDS = {kind.thresholds: kind for kind in (Equidistant, ClusterThresholds)}
# Names in R and in statsmodels, whose nearest spelling here would often be the wrong family.
ELSEWHERE = {
    "negativebinomial": ("nb", "nbinom", "nbinom2", "negbin", "negbinomial"),
    "bernoulli": ("binary", "logistic", "logit", "probit"),
    "cumulative": ("ordinal", "ordered"),
    "categorical": ("multinomial",),
    "gaussian": ("normal",),
    "gamma": ("gamma",),  # with a capital
    "negativebinomial1": ("nb1", "nbinom1"),
    "hurdle_poisson": ("truncated_poisson",),
    "hurdle_negativebinomial": ("truncated_nbinom2", "hurdle_negbinomial"),
    "hurdle_gamma": ("zigamma",),
    "beta": ("beta_family", "betar"),
    "beta_binomial": ("betabinomial", "betabinom"),
    "ordered_beta": ("ordbeta",),
    "t": ("t_family", "student", "studentt", "student_t", "scat"),
    "wald": ("inverse.gaussian", "inverse_gaussian", "inversegaussian"),
    "tweedie": ("tw",),
    "zero_inflated_poisson": ("zip",),
    "zero_inflated_negativebinomial": ("zinb", "zero_inflated_negbinomial"),
}
LINKS_ELSEWHERE = {
    "1/mu": "inverse",
    "reciprocal": "inverse",
    "cauchy": "cauchit",
    "logistic": "logit",
}


def get_family(name: str, link: str | None = None, thresholds: str = "shared") -> Family:
    """The family of that name, with that link or its default one."""
    unknown = isinstance(name, str) and name not in FAMILIES
    for ours, theirs in ELSEWHERE.items() if unknown else ():
        if name.casefold() in theirs:
            raise ValueError(
                f'family="{name}" is not known by that name. Use family="{ours}". The families '
                f"are {', '.join(FAMILIES)}."
            )
    check_choice("family", name, FAMILIES)
    return _make(FAMILIES[name], link, thresholds)


def _make(kind: type[Family], link: str | None, thresholds: str) -> Family:
    name = kind.name
    check_choice("thresholds", thresholds, ("shared", *THRESHOLDS))
    if thresholds != "shared":
        if kind is not Cumulative:
            raise ValueError(
                f'thresholds="{thresholds}" needs family="cumulative": family="{name}" has no '
                "thresholds. Leave it out."
            )
        kind = THRESHOLDS[thresholds]
    if link is None:
        return kind(kind.links[0])
    if isinstance(link, str) and link not in kind.links:
        link = kind.link_synonyms.get(link, link)
        if (ours := LINKS_ELSEWHERE.get(link)) in kind.links:
            raise ValueError(f'link="{link}" is not known by that name. Use link="{ours}".')
    check_choice("link", link, kind.links, f' for family="{name}"')
    return kind(link)


def restore_family(
    name: str,
    link: str,
    thresholds: str,
    levels: tuple[str, ...] | None,
    formulas: tuple[str, ...] = (),
) -> Family:
    """A built-in family, from what is stored of it."""
    return _make(BUILT_IN[name], link, thresholds).for_levels(levels).for_formulas(formulas)
