import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from pmglmm.design import build_design
from pmglmm.families import get_family


def sample(n=60, **changes):
    """A count, a binary response, numbers, text and two columns of clusters."""
    rng = np.random.default_rng(0)
    rows = np.arange(n)
    frame = pd.DataFrame(
        {
            "y": rng.poisson(2, n),
            "won": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "t": rng.uniform(1, 3, n),
            "a": np.array(["q", "p", "r"])[rows % 3],
            "b": np.array(["s", "u"])[rows // 3 % 2],
            "g": rows // 6,
            "h": rows % 4,
        }
    )
    return frame.assign(**changes)


def cycle(*values, n=60):
    return [values[i % len(values)] for i in range(n)]


def build(formula, data=None, family="poisson", **options):
    family = get_family(family) if isinstance(family, str) else family
    return build_design(formula, sample() if data is None else data, family=family, **options)


def assert_same_problem(first, second):
    assert first.coef_names == second.coef_names
    assert_array_equal(first.x, second.x)
    assert_array_equal(first.offset, second.offset)
    assert_array_equal(first.response.column("trials"), second.response.column("trials"))
    for field in ("y", "weights"):
        assert_array_equal(getattr(first.response, field), getattr(second.response, field))
    for one, other in zip(first.terms, second.terms, strict=True):
        assert_array_equal(one.codes, other.codes)
        assert_array_equal(one.z, other.z)
        assert one.labels.tolist() == other.labels.tolist()
