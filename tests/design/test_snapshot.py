import numpy as np
import pandas as pd

from pmglmm.design import build_design
from pmglmm.design.build import LEAST_NARROWED
from pmglmm.families import get_family


def test_a_large_frame_s_integers_are_kept_narrow_and_come_back_as_they_were():
    rows = np.arange(LEAST_NARROWED)
    columns = {"y": rows % 2, "a": rows % 129, "b": -(rows % 7) * 2**60, "g": rows % 256 - 128}
    data = pd.DataFrame(columns)
    design = build_design("y ~ a + b + (1|g)", data, family=get_family("bernoulli"))
    assert [column.itemsize for column in design._snapshot.columns.values()] == [1, 2, 8, 1]
    pd.testing.assert_frame_equal(design.frame, data)
