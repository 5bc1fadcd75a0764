"""Expressions of 0.1.0 whose stored state lacks something, or whose meaning was wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pmglmm.design.formula.first_release import restore_expression
from pmglmm.design.frames.table import ColumnTable
from tests.design.support import sample

X = sample().x.to_numpy()


def table(x):
    return ColumnTable({"x": x}, sample().index[: len(x)])


def test_a_vector_of_quantiles_is_learnt_from_the_stored_rows():
    label = "np.digitize(x, np.quantile(x, [0.5]))"
    source = "look_up('np').digitize ( column(0) , look_up('np').quantile ( column(0) , [ 0.5 ] ) )"
    stored, low = (label, ("x",), source, {1: {}, 2: {}}, True), np.sort(X)[:9]
    assert_allclose(restore_expression(*stored, table(X)).evaluate(table(low)), 0)
    with pytest.raises(ValueError, match="depends on other rows"):
        restore_expression(*stored).evaluate(table(low))


@pytest.mark.parametrize(
    ("label", "source"),
    [
        ("I(x > 0 & 1)", "look_up('I') ( column(0) > 0 & 1 )"),
        ("pmax(x, 0, x)", "look_up('pmax') ( column(0) , 0 , column(0) )"),
    ],
)
def test_a_fit_of_another_column_than_r_reads_does_not_predict(label, source):
    with pytest.raises(ValueError, match="Make the model again"):
        restore_expression(label, ("x",), source, {}, True, table(X)).evaluate(table(X))
