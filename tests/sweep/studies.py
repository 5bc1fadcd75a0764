"""Small seeded studies of any family, structure of effects and features, with their true values."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import pmglmm
from pmglmm.families import get_family
from tests.families.distributions import DISTRIBUTIONS, INVERSE_LINKS, TRIALS

TERMS = {
    "none": "1",
    "intercept": "(1|g)",
    "slope": "(x|g)",
    "diag": "(x||g)",
    "nested": "(1|g/half)",
    "crossed": "(1|g) + (1|item)",
    "homcs": "homcs(0 + factor(half)|g)",
    "rr": "rr(0 + factor(third)|g, d=1)",
    "ar1": "ar1(0 + visit|g)",
    "ou": "ou(0 + day|g)",
    "known": "(1|g)",
    "members": "(1|mm(g, other))",
}
# The second predictor is that of the last parameter, and "effect" adds (1|g) to it.
FEATURES = ("formula", "effect", "censored", "truncated", "weights", "cluster_weights", "offset")
NEARLY_INFINITE = 1e7
AUX_LINKS = {
    "positive": (np.log, np.exp),
    "unit": (special.logit, special.expit),
}


class Values(NamedTuple):
    coef: np.ndarray
    sd: np.ndarray  # for "rr", the loadings
    corr: float
    aux: np.ndarray
    aux_coef: np.ndarray  # of the last parameter's formula
    aux_sd: float


@dataclass(frozen=True)
class Study:
    name: str  # of the family
    structure: str = "intercept"
    features: frozenset = frozenset()
    link: str | None = None
    n_clusters: int = 20
    size: int = 6
    sd: float = 0.5
    seed: int = 0

    def __str__(self):
        parts = [self.name, self.link, self.structure, *sorted(self.features)]
        return f"{'-'.join(filter(None, parts))} {self.n_clusters}x{self.size} sd={self.sd}"

    @property
    def family(self):
        return get_family(self.name, self.link)

    @property
    def has_formula(self):
        return not self.features.isdisjoint({"formula", "effect"})

    @property
    def columns(self):
        return {"trials": float(TRIALS)} if "binomial" in self.name.split("_") else {}

    @cached_property
    def rows(self):
        """The design, before any response is drawn or any row is lost to truncation."""
        rng, n = np.random.default_rng(self.seed), self.n_clusters * self.size
        g, visit = np.divmod(np.arange(n), self.size)
        columns = {"g": g, "visit": visit, "half": visit % 2, "third": visit % 3}
        columns |= {"x": rng.normal(size=n), "arm": g % 2, "v": rng.uniform(-1, 1, n)}
        columns |= {"item": rng.integers(8, size=n), "day": visit + rng.uniform(0, 0.4, n)}
        columns |= {"other": (g + rng.integers(1, self.n_clusters, n)) % self.n_clusters}
        optional = {
            "weights": (rng.integers(1, 4, n), 1),
            "cluster_weights": (rng.uniform(0.5, 1.5, self.n_clusters)[g], 1.0),
            "offset": (rng.uniform(-0.2, 0.2, n), 0.0),
        }
        columns |= {name: pair[name not in self.features] for name, pair in optional.items()}
        return pd.DataFrame(columns)

    @property
    def kinship(self):
        litter = np.arange(self.n_clusters) // 3
        return pd.DataFrame(0.5 * (litter[:, None] == litter) + 0.5 * np.eye(self.n_clusters))

    def covariance(self, rows, values):
        """That of what the effects add to each row's first predictor."""
        sd, corr = values.sd, values.corr

        def same(name):
            return np.equal.outer(*[rows[name].to_numpy()] * 2)

        match self.structure:
            case "none":
                return 0.0 * same("g")
            case "intercept":
                return sd[0] ** 2 * same("g")
            case "slope" | "diag":
                z = np.c_[np.ones(len(rows)), rows.x] * sd[:2]
                return z @ np.array([[1, corr], [corr, 1]]) @ z.T * same("g")
            case "nested":
                return (sd[0] ** 2 + sd[1] ** 2 * same("half")) * same("g")
            case "crossed":
                return sd[0] ** 2 * same("g") + sd[1] ** 2 * same("item")
            case "homcs":
                return sd[0] ** 2 * np.where(same("half"), 1.0, corr) * same("g")
            case "rr":
                return np.outer(*[sd[rows.third]] * 2) * same("g")
            case "ar1" | "ou":
                time = rows["visit" if self.structure == "ar1" else "day"].to_numpy()
                return sd[0] ** 2 * corr ** np.abs(np.subtract.outer(time, time)) * same("g")
            case "known":
                return sd[0] ** 2 * self.kinship.to_numpy()[np.ix_(rows.g, rows.g)]
        z = np.eye(self.n_clusters)[rows.g] + np.eye(self.n_clusters)[rows.other]
        return sd[0] ** 2 * z @ z.T / 4

    @property
    def truth(self):
        aux = np.array(DISTRIBUTIONS[self.name][0], dtype=float)
        aux_coef = np.zeros(2)
        if self.has_formula:
            aux_coef = np.array([AUX_LINKS[self.family.aux[-1].support][0](aux[-1]), 0.4])
        level = 2.5 if self.family.link == "sqrt" else 0.5
        sd = self.sd * np.array([1.0, 0.6, 0.8])
        corr, aux_sd = 0.5 * (self.structure != "diag"), 0.4 * ("effect" in self.features)
        return Values(np.array([level, 0.3, -0.3]), sd, corr, aux, aux_coef, aux_sd)

    def predictors(self, rows, values):
        """The first, and that of the last parameter, without the effects."""
        x = np.c_[np.ones(len(rows)), rows.x, rows.arm]
        second = values.aux_coef[0] + values.aux_coef[1] * rows.v.to_numpy()
        return x @ values.coef + rows.offset.to_numpy(), second

    def aux(self, values, second):
        if not self.has_formula:
            return list(values.aux)
        return [*values.aux[:-1], AUX_LINKS[self.family.aux[-1].support][1](second)]

    def distribution(self, values, first, second):
        mean = INVERSE_LINKS[self.family.link](first)
        return DISTRIBUTIONS[self.name][1](mean, *self.aux(values, second))

    @cached_property
    def data(self):
        rng, rows, truth = np.random.default_rng([self.seed, 1]), self.rows, self.truth
        first, second = self.predictors(rows, truth)
        covariance = self.covariance(rows, truth)
        first = rng.multivariate_normal(first, covariance, method="eigh")
        second = second + truth.aux_sd * rng.normal(size=self.n_clusters)[rows.g]
        aux = np.broadcast_arrays(first, *self.aux(truth, second))[1:]
        y = self.family.sample(rng, first, np.array(aux), **self.columns) * 1.0
        low, high = np.quantile(y, [0.75, 0.95], method="lower")
        rows = rows.assign(y=y, status="none", ub=high if "truncated" in self.features else np.inf)
        rows = rows[rows.y <= rows.ub]
        if "censored" in self.features and 0 < low < high:
            above = rows.y >= low
            rows = rows.assign(y=rows.y.mask(above, low), status=rows.status.mask(above, "right"))
        return rows.sample(frac=1, random_state=self.seed)

    def model(self, data=None):
        response = f"cbind(y, {TRIALS} - y)" if self.columns else "y"
        if "censored" in self.features:
            response = f"censored({response}, status)"
        if "truncated" in self.features:
            response = f"truncated({response}, ub=ub)"
        offset = " + offset(offset)" * ("offset" in self.features)
        formulas = [f"{response} ~ x + arm{offset} + {TERMS[self.structure]}"]
        if self.has_formula:
            effect = " + (1|g)" * ("effect" in self.features)
            formulas.append(f"{self.family.aux[-1].name} ~ v{effect}")
        options = {name: name for name in ("weights", "cluster_weights") if name in self.features}
        if self.structure == "known":
            options["covariances"] = {"g": self.kinship}
        data = self.data if data is None else data
        return pmglmm.Model(formulas, data, family=self.name, link=self.link, **options)

    def estimates(self, fit):
        own = f"{self.family.aux[-1].name}_" if self.has_formula else "none"
        of_aux = np.array([label.startswith(own) for label in fit.sd.index], dtype=bool)
        aux_coef = fit.coef.to_numpy()[3:] if self.has_formula else np.zeros(2)
        return Values(
            coef=fit.coef.to_numpy()[:3],
            sd=fit.loading.to_numpy() if self.structure == "rr" else fit.sd.to_numpy()[~of_aux],
            corr=float(np.nan_to_num(fit.corr).sum()),
            aux=np.append(
                fit.aux.replace({0.0: 1 / NEARLY_INFINITE, np.inf: NEARLY_INFINITE}),
                [np.nan] * self.has_formula,
            ),
            aux_coef=aux_coef,
            aux_sd=float(fit.sd.to_numpy()[of_aux].sum()),
        )

    @property
    def is_possible(self):
        """Whether the features have a meaning for this family and structure."""
        aux, limited = self.family.aux, self.features & {"censored", "truncated"}
        tied = self.structure in ("none", "crossed", "known", "members")
        return not (
            (self.has_formula and not (aux and aux[-1].support in AUX_LINKS))
            or (limited and self.name == "tweedie")
            or ("cluster_weights" in self.features and tied)
        )


def random_study(seed):
    rng = np.random.default_rng(seed)
    while True:
        name = str(rng.choice(list(DISTRIBUTIONS)))
        links = [one for one in get_family(name).links if one in ("cauchit", "loglog", "sqrt")]
        study = Study(
            name,
            str(rng.choice(list(TERMS))),
            frozenset(one for one in FEATURES if rng.random() < 0.15),
            str(rng.choice(links)) if links and rng.random() < 0.2 else None,
            n_clusters=int(rng.choice([8, 16, 32])),
            size=int(rng.choice([3, 6, 9])),
            sd=float(rng.choice([0.0, 0.3, 0.6, 1.2])),
            seed=seed,
        )
        if study.is_possible and not (study.link == "sqrt" and study.sd > 0.3):
            return study
