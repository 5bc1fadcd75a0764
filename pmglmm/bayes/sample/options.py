"""The keywords of `pm.sample`: those that our samplers serve, and those that need PyMC's."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.parallel import _cpu_count
from pytensor.graph import Variable

from pmglmm.bayes.formula.sampling import Settings
from pmglmm.bayes.posteriors.sampled import MOST_BYTES
from pmglmm.core.errors import suggestion
from pmglmm.parallel.threads import MOST_THREADS, available_cores
from pmglmm.parallel.workers import generator

SERVED = (
    "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "target_accept", "initvals",
    "var_names", "idata_kwargs", "compute_convergence_checks",
)  # fmt: skip
# These hold the model's own variables, or ask for a result to which no effects can be added.
FOR_THE_ORIGINAL = ("step", "trace", "callback", "return_inferencedata")
SHARED = ("log_likelihood", "log_prior")  # of `idata_kwargs`: groups that the original model gives


@dataclass(frozen=True)
class SampleOptions:
    draws: int
    given: Mapping[str, Any]  # other than at their defaults

    @classmethod
    def read(cls, model: Any, draws: int, keywords: Mapping[str, Any]) -> "SampleOptions":
        defaults = {name: p.default for name, p in inspect.signature(pm.sample).parameters.items()}
        defaults["nuts_sampler"] = None  # to name a sampler is to ask for it
        given = {
            name: value
            for name, value in keywords.items()
            if not (isinstance(value, bool | str | None) and value == defaults.get(name, ...))
        }
        if (wanted := given.get("var_names")) is not None:
            wanted = [wanted] if isinstance(wanted, str | Variable) else wanted
            given["var_names"] = [getattr(x, "name", x) for x in wanted]
        known = [x.name for x in model.unobserved_RVs]
        starts = [*known, *(value.name for value in model.value_vars)]
        initvals = given.get("initvals")
        for keyword, names, choices in (
            ("var_names", given.get("var_names", ()), known),
            ("initvals", initvals if isinstance(initvals, Mapping) else (), starts),
        ):
            for name in (getattr(x, "name", x) for x in names):
                if name not in choices:
                    raise ValueError(
                        f'{keyword} has "{name}", which is no free variable or deterministic of '
                        f"the model.{suggestion(name, known)}"
                    )
        return cls(draws, given)

    @property
    def for_the_original(self) -> list[str]:
        return [name for name in self.given if name in FOR_THE_ORIGINAL]

    @property
    def for_pymc(self) -> list[str]:
        """The keywords that only `pm.sample` serves."""
        found = [name for name in self.given if name not in SERVED]
        found += ["initvals"] * (not isinstance(self.given.get("initvals", {}), Mapping))
        return found + ["idata_kwargs"] * bool(self._conversion)

    @property
    def _conversion(self) -> dict[str, Any]:
        return {k: v for k, v in self.given.get("idata_kwargs", {}).items() if k not in SHARED}

    @property
    def progressbar(self) -> bool:
        return bool(self.given.get("progressbar", True)) and not self.given.get("quiet")

    @property
    def n_threads(self) -> int:
        return min(self.given.get("cores", available_cores()), MOST_THREADS)

    def generator(self) -> np.random.Generator:
        seed = self.given.get("random_seed")
        return generator(seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed)

    def settings(self, method: str) -> Settings:
        """Checked, and with `pm.sample`'s number of chains."""
        given, cores = self.given, self.given.get("cores", min(4, _cpu_count()) or 1)
        chains = given.get("chains", max(2, cores) if isinstance(cores, int | np.integer) else 2)
        others = {k: v for k, v in given.items() if k == "target_accept" and method == "nuts"}
        tune = None if given.get("tune") == 0 else given.get("tune")
        return Settings(
            method, self.draws, tune, chains, given.get("cores"), None, self.progressbar, others
        )

    def check_memory(self, n_effects: int) -> None:
        """Raise before sampling if the effects could not be restored after it."""
        n_draws = int(self.settings("nuts").chains) * int(self.draws)
        if (size := 8 * n_draws * n_effects) > MOST_BYTES:
            raise ValueError(
                f"{n_draws:,} draws of {n_effects:,} effects would take {size / 1e9:,.1f} GB, "
                f"and the limit is {MOST_BYTES / 1e9:g} GB. Take fewer, or give recover=False."
            )

    def initvals(self, marginal: Any) -> Any:
        """Without those of the variables that are gone."""
        names = {x.name for x in (*marginal.free_RVs, *marginal.value_vars)}

        def kept(start: Mapping[Any, Any] | None) -> dict[str, Any] | None:
            named = {getattr(key, "name", key): value for key, value in (start or {}).items()}
            return {name: value for name, value in named.items() if name in names} or None

        given = self.given.get("initvals")
        return kept(given) if isinstance(given, Mapping | None) else list(map(kept, given))

    def for_marginal(self, marginal: Any) -> dict[str, Any]:
        """The keywords of `pm.sample`, which must keep every variable that the effects need."""
        found = {k: v for k, v in self.given.items() if k != "var_names"}
        return found | {
            "initvals": self.initvals(marginal),
            "idata_kwargs": self._conversion or None,
        }
