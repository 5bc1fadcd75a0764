"""What the functions that take a `Model` or a `Fit` know of one, since they cannot import it."""

from abc import abstractmethod

import pandas as pd

from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference.fitted import Fitted


class BaseModel:
    """A formula's rows and their family. Users hold its subclass `Model`."""

    _design: Design
    _family: Family


class BaseFit:
    """An estimate for those rows. Users hold its subclass `Fit`."""

    _design: Design
    _family: Family
    _estimate: Estimate

    @property
    def _fitted(self) -> Fitted:
        """Made afresh, since it comes to hold compiled code, which does not pickle."""
        return Fitted(self._design.problem, self._family, self._estimate)

    @property
    @abstractmethod
    def effects(self) -> dict[str, pd.DataFrame]: ...
