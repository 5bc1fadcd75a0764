"""Fits on a cluster of worker processes."""

import itertools
import os
import pickle

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import pmglmm
from pmglmm.design.partitioned.held import Held
from tests.design.partitioned.support import assert_same_fit, from_parquet, simulate

FORMULA = "y ~ scale(x) + f + (1|g)"
DATA = simulate(n_rows=40_000, n_clusters=8_000)
SMALL = 8_000  # bytes: one for each cluster


@pytest.fixture(scope="module")
def client():
    # Without a dashboard the scheduler still serves its health, by default on a fixed port.
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    options = {"host": "127.0.0.1", "threads_per_worker": 1, **quiet}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    return from_parquet(DATA, tmp_path_factory.mktemp("files"), n_files=5)


@pytest.fixture(scope="module")
def expected():
    """It also compiles the kernels, once, before any worker needs them."""
    return pmglmm.Model(FORMULA, DATA, family="bernoulli").fit_ml()


def test_files_that_lack_levels_give_the_same_fit_and_the_client_no_rows(
    expected, client, frame, monkeypatch
):
    assert [part.compute().f.nunique() for part in frame.partitions] == [1, 2, 2, 2, 1]
    sizes, gather = [], Client._gather

    async def measured(*args, **kwargs):
        found = await gather(*args, **kwargs)
        sizes.append(len(pickle.dumps(found)))
        return found

    monkeypatch.setattr(Client, "_gather", measured)
    model = pmglmm.Model(FORMULA, frame, family="bernoulli")
    fit = model.fit_ml()
    assert_same_fit(fit, expected)
    assert model.fit_map(effects="fixed").converged
    assert max(sizes) < SMALL
    assert len(pickle.dumps(fit)) < SMALL
    assert all(
        isinstance(one, type(client.submit(int))) for one in fit._design.outline.parts._values
    )
    pd.testing.assert_frame_equal(fit.effects["g"], expected.effects["g"], atol=1e-6)
    assert max(sizes) > 8 * SMALL  # so the measure does see what travels


def test_a_worker_that_dies_in_the_middle_of_a_fit_changes_nothing(
    expected, client, frame, monkeypatch
):
    model = pmglmm.Model(FORMULA, frame, family="bernoulli")
    undisturbed, trips, ask, killed = model.fit_ml(), itertools.count(), Held.map, []

    def kill_before_the_third(held, *args):
        if next(trips) == 2:
            holders = client.who_has(held._values).values()
            victim = min(holders, key=len)[0]
            killed.append(client.run(os.getpid, workers=[victim])[victim])
            psutil.Process(killed[0]).kill()
        return ask(held, *args)

    monkeypatch.setattr(Held, "map", kill_before_the_third)
    assert_same_fit(model.fit_ml(), undisturbed, tolerance=1e-300)
    assert killed
    assert killed[0] not in client.run(os.getpid, on_error="ignore").values()


@pytest.mark.slow
def test_bad_input_and_a_closed_client_are_value_errors(client, frame):
    with pytest.raises(
        ValueError, match=rf'"count" has {(DATA["count"] > 1).sum():,} other values'
    ):
        pmglmm.Model("count ~ x + (1|g)", frame, family="bernoulli")
    with Client(client.scheduler.address):
        model = pmglmm.Model("y ~ x + (1|g)", frame, family="bernoulli")
    with pytest.raises(ValueError, match="client that kept them is closed"):
        model.fit_ml()
