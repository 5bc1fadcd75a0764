"""What every way of integrating the effects out provides.

`scale` is the flat vector of every term's Cholesky factor, as `Parameters` lays it out; for one
intercept it is `[sd]`. `level` picks the rule's accuracy: 0 is the one that the user asked for,
-1 a cheap stand-in for use far from an optimum, and each level above 0 is finer. A level -n
among an integrator's `stand_ins` is Gauss-Hermite with n nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family

COARSE = -1
TOTAL_TOLERANCE = 1e-3  # what n_nodes="auto" promises of the total log-likelihood


class ClusterValues(NamedTuple):
    """Per independent cluster, and `d_eta` per row. Without derivatives, those are empty."""

    loglik: np.ndarray
    d_eta: np.ndarray
    d_scale: np.ndarray  # (n_clusters, n_scale)
    d_aux: np.ndarray  # (n_clusters, n_aux)
    n_doubtful: int = 0  # clusters whose integral may be less accurate than promised


class Effects(NamedTuple):
    """One term's effects given the data, each (n_clusters, n_effects), on the scale of `eta`."""

    mode: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class NativeCall(NamedTuple):
    """A C function that computes `ClusterValues` without the GIL, for compiled callers.

    It takes `words`, and then `eta`, `scale`, a stride, `aux`, scratch space, and the four arrays
    of results; at order 0, `d_eta` is absent. Cluster c reads its scale from `scale + c * stride`.
    It keeps no state, never raises, and returns `n_doubtful`.
    """

    address: int
    words: np.ndarray  # its first argument
    scratch: int  # the vectors of scratch space that it needs
    keep_alive: Any  # whatever `words` points to


class Evaluation(NamedTuple):
    """A function's value, with such derivatives as were asked for.

    `hessian` is analytic, and covers only as many of the first coordinates as it can: maybe none.
    """

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    n_doubtful: int = 0


NOTHING = np.empty((0, 0))


class Integrator(ABC):
    """The marginal likelihood of a response as a function of `eta`. Safe to share among threads."""

    response: Response
    terms: tuple[ClusterTerm, ...]
    family: Family
    codes: np.ndarray  # each row's independent cluster
    labels: pd.Index  # of those clusters
    description: str  # of the rule, for `Fit.integration`
    refinable: bool  # whether it promises the exact integral, and has levels above 0 to check that
    has_coarse: bool  # whether it has a level -1
    stand_ins: tuple[int, ...] = ()  # ever finer levels that cost far less than level 0
    closed_form = False
    has_joint_mode = False  # of all effects, about which it expands the integrand
    approximate = False  # whether it is Laplace's, for effects that nothing integrates exactly
    drew_in_doubt = False  # whether any draw came from a rule that missed its accuracy

    @abstractmethod
    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        """Order 0 or 1. Where the structure allows, `scale` may have a row per cluster."""

    @abstractmethod
    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]: ...

    def survey_effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> None:
        """Learn at one typical point what draws at others need, before threads make them."""
        return

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Per term, one draw of the effects given the data, (n_clusters, n_effects)."""
        raise NotImplementedError

    def covariances(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> np.ndarray | None:
        """Of each cluster's effects given the data, if there are several and the rule has them."""
        return None

    def given_other_rows(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Under correlated residuals: each row's mean and sd, given all the other responses."""
        raise NotImplementedError

    def left_out_predictor(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """If it `has_joint_mode`: the mean and sd of each row's predictor given the other rows."""
        raise NotImplementedError

    def native(self) -> NativeCall | None:
        """None if `by_cluster` needs Python."""
        return None

    def over(self, problem: Problem) -> "Likelihood":
        """The likelihood as a function of the coefficients of `problem`."""
        return Likelihood(self, problem)


class Likelihood:
    """The total log-likelihood at a point: working coefficients, then `scale`, then `aux`."""

    weighs_clusters = False

    def __init__(self, integrator: Integrator, problem: Problem) -> None:
        if not self.weighs_clusters:
            problem.response.need_true_likelihood("This method")
        self.integrator, self.problem = integrator, problem

    @cached_property
    def working(self) -> Problem:
        return self.problem.working()

    def sampled(self) -> "Likelihood | None":
        """A rough stand-in from a sample of the clusters, if there is a much cheaper one."""
        return None

    def summed(self, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        """`function(likelihood, *args)`, added over the likelihoods that hold this one's rows."""
        return function(self, *args)

    def monte_carlo_error(self, point: np.ndarray) -> float:
        """Of the value, if a part of that is an estimate."""
        return 0.0

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point as `eta`, `scale` and `aux`."""
        n_coef = len(self.problem.coef_names)
        first_aux = len(point) - len(self.integrator.family.aux_labels)
        return self.working.eta(point[:n_coef]), point[n_coef:first_aux], point[first_aux:]

    def join(self, d_eta: np.ndarray, d_scale: np.ndarray, d_aux: np.ndarray) -> np.ndarray:
        """The gradient in the point, from those in what `split` gives."""
        return np.concatenate([self.working.d_coef(d_eta), d_scale, d_aux])

    def total(self, found: ClusterValues, order: int) -> Evaluation:
        """The sums over the clusters, without a Hessian."""
        gradient = np.empty(0)
        if order > 0:
            gradient = self.join(found.d_eta, found.d_scale.sum(axis=0), found.d_aux.sum(axis=0))
        return Evaluation(float(found.loglik.sum()), gradient, NOTHING, found.n_doubtful)

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        found = self.integrator.by_cluster(*self.split(point), order=min(order, 1), level=level)
        return self.total(found, order)
