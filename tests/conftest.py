import gc
import os
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # compilers make many objects, and little garbage


@pytest.fixture(autouse=True, scope="module")
def built_in_families():
    """A family that one module registers may hide a built-in one, but not from the next module."""
    yield
    if (families := sys.modules.get("pmglmm.families")) is not None:
        families.FAMILIES.update(families.BUILT_IN)
