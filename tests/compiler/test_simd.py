import numpy as np
import pytest

from pmglmm.compiler import LANES, Kernel, Vectors


@Kernel
def elementary(x: Vectors, n: int, out: Vectors) -> int:
    for i in range(n):
        out[i], out[n + i] = np.exp(x[i]), np.expm1(x[i])
        out[2 * n + i], out[3 * n + i] = np.log(x[i]), np.log1p(x[i])
    return 0


def test_elementary_functions_match_numpy_to_a_few_last_places():
    rng = np.random.default_rng(0)
    special = [0, -1, -2, np.inf, -np.inf, np.nan, 800, -800, 1e300, 1e-300, 700, -700, 1, 2, 3, 4]
    x = np.r_[rng.normal(size=200 * LANES) * 10 ** rng.uniform(-12, 2, 200 * LANES), special]
    found = np.empty((4, len(x)))
    elementary(x, len(x) // LANES, found)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [np.exp(x), np.expm1(x), np.log(x), np.log1p(x)], 1e-15)


@pytest.mark.parametrize("x", [np.zeros(LANES, np.float32), np.zeros(2 * LANES)[::2]])
def test_an_array_that_would_be_misread_is_refused(x):
    with pytest.raises(TypeError, match="C-contiguous float64"):
        elementary(x, 1, np.empty(4 * LANES))
