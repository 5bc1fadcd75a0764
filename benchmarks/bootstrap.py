"""The bootstrap test of clustering, against a stand-in for glmmML's glmmboot."""

from collections.abc import Iterator

import pmglmm
from benchmarks.harness import Result, best_time
from benchmarks.peers.races import FIXEST, RACES
from benchmarks.peers.running import measure, missing, written

N_REPLICATES = 2000
# glmmML is in no registry that we use. Its glmmboot was timed at this many fixest fits.
GLMMBOOT_IN_FITS = 2500


def run() -> Iterator[Result]:
    if missing("fixest"):
        return
    race = RACES["small-fixed"]
    frame = race.frame().query("g < 500")

    def bootstrap() -> None:
        pmglmm.Model(race.formula, frame, family=race.family).test_clustering(
            method="bootstrap",
            effects="fixed",
            n_replicates=N_REPLICATES,
            random_seed=1,
            n_threads=1,
            progressbar=False,
        )

    with written(frame, race.formula) as folder:
        theirs = GLMMBOOT_IN_FITS * measure(race, FIXEST, folder, race.time_limit)["seconds"]
    what, peer = f"{N_REPLICATES:,} bootstrap replicates", "glmmboot (stand-in)"
    yield Result(what, "500 clusters of 5", best_time(bootstrap, 3), peer, theirs, target=30)
