"""A fit as a model of the `marginaleffects` package, which is an extra."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from pmglmm.core.errors import check_choice
from pmglmm.design import Design, NewRows, grids
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.marginal.basis import GIVEN, category_labels, predictions
from pmglmm.inference.prediction.rows import Scale


@dataclass(frozen=True, eq=False)
class _LazyRows:
    """The package pads a frame and cuts the padding off, so rows are encoded only when used."""

    design: Design
    frame: pl.DataFrame

    def __getitem__(self, rows: slice) -> "_LazyRows":
        return replace(self, frame=self.frame[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return self.frame.shape

    @cached_property
    def encoded(self) -> NewRows:
        return self.design.encode(self.frame, clusters=False)


def _column(design: Design, values: pd.Series) -> pl.Series:
    """Text becomes the package's kind of factor, with the fitted order of levels."""
    name = str(values.name)
    column = pl.Series(name, values.tolist())
    if column.dtype == pl.String:
        return column.cast(pl.Enum(grids.distinct_values(design, name).tolist()))
    return column


def _kind(design: Design, name: str) -> str:
    """How the package is to vary a column."""
    values = grids.distinct_values(design, name)
    if values.dtype == bool:
        return "boolean"
    if grids.has_levels(design, name):
        return "character"
    return "binary" if values.tolist() == [0, 1] else "numeric"


class FitAdapter(ModelAbstract):
    """Its coefficients are all the parameters, since a mean depends on `sd` and `aux` too."""

    def __init__(self, fitted: Fitted, design: Design, given: str, scale: str) -> None:
        check_choice("given", given, GIVEN)
        check_choice("scale", scale, get_args(Scale))
        fitted.need_random("The marginaleffects package")
        estimate, columns, frame = fitted.estimate, grids.grid_columns(design), design.frame
        if not columns:
            raise ValueError("The model has no predictors to vary. Use marginal_means(None).")
        self._fitted, self._design, self._given, self._scale = fitted, design, given, scale
        # Values on a boundary count as known, but one that is not identified leaves no errors.
        known = np.isnan(estimate.covariance.diagonal())
        known[[*estimate.unidentified, *range(len(estimate.parameters.coef_names))]] = False
        vault = ModelVault(
            coef=estimate.values.copy(),
            coefnames=np.array(estimate.parameters.full_labels),
            vcov=np.where(known | known[:, None], 0.0, estimate.covariance),
            # The package parses a formula for its columns alone, and could not read ours.
            formula="~ " + " + ".join(f"`{name}`" for name in columns),
            variable_names=[design.response_name, *columns],
            modeldata=pl.DataFrame([_column(design, frame[name]) for name in columns]),
            variables_type={name: _kind(design, name) for name in columns},
            package="pmglmm",
        )
        super().__init__(None, vault)

    def validation(self) -> None:
        """The data are checked already, and the package's own check fails under polars 2."""
        self.response_name = self._design.response_name

    def find_variables(self) -> list[str]:
        return list(self.vault.variable_names)

    def find_predictors(self) -> list[str]:
        return grids.predictor_columns(self._design)

    def get_vcov(self, vcov: Any = True) -> np.ndarray | None:
        if not isinstance(vcov, bool | None):
            raise ValueError(f"vcov={vcov!r} is not known. Use fit.robust().to_marginaleffects().")
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> _LazyRows:
        return _LazyRows(self._design, newdata)

    def get_predict(self, params: np.ndarray, newdata: _LazyRows) -> pl.DataFrame:
        rows = newdata.encoded
        found = predictions(self._fitted, rows, self._given, self._scale, np.asarray(params))
        found = rows.align(found).to_numpy()
        places = np.arange(len(found), dtype=np.int32)
        table = {"rowid": np.tile(places, found.shape[1]), "estimate": found.T.ravel()}
        if categories := category_labels(self._design, self._fitted.family, self._scale):
            table["group"] = np.repeat(categories, len(found))
        return pl.DataFrame(table)
