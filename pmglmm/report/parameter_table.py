"""Every parameter of a fit, as one tidy frame."""

import numpy as np
import pandas as pd

from pmglmm.inference.fitted import Fitted, two_sided
from pmglmm.inference.intervals import wald_limits

LEVEL = 0.95


def parameter_table(fitted: Fitted) -> pd.DataFrame:
    """Only coefficients are tested: zero is the boundary of an sd, and no null of a family's."""
    estimate, parameters = fitted.estimate, fitted.estimate.parameters
    se, coef = np.sqrt(estimate.covariance.diagonal()), parameters.slices["coef"]
    statistic, df = np.full((2, parameters.size), np.nan)
    if estimate.prior is None:
        statistic[coef] = estimate.values[coef] / np.where(se[coef] > 0, se[coef], np.nan)
        df[coef] = fitted.df(np.eye(coef.stop))
    lower, upper = wald_limits(fitted, LEVEL)
    columns = {
        "group": [group for group, labels in parameters.labels.items() for _ in labels],
        "term": [label for labels in parameters.labels.values() for label in labels],
        "estimate": estimate.values,
        "se": se,
        "lower": lower,
        "upper": upper,
        "statistic": statistic,
        "df": df,
        "p_value": two_sided(statistic, df),
    }
    return pd.DataFrame(columns, parameters.full_labels, copy=True)
