"""Lorenz-96 in DAPPER, with its own model and its square-root ensemble filter."""

from collections.abc import Callable

import dapper
import dapper.tools.progressbar
from dapper.da_methods import LETKF, EnKF
from dapper.mods import Chronology
from dapper.mods.Lorenz96.sakov2008 import HMM


def lorenz(num_particles: int, steps: int, local: bool, device: str) -> Callable[[int], float]:
    """A run returns the mean error of the filtered mean."""
    dapper.tools.progressbar.disable_progbar = True
    HMM.tseq = Chronology(0.05, dko=1, Ko=steps - 1, BurnIn=0)
    dapper.set_seed(1)
    states, y = HMM.simulate()

    def run(seed: int) -> float:
        dapper.set_seed(seed + 2)
        method = EnKF("Sqrt", N=num_particles, infl=1.06)
        if local:
            method = LETKF(N=num_particles, infl=1.06, loc_rad=4)
        method.assimilate(HMM, states, y, liveplots=False)
        return float(method.stats.err.rms.a.mean())

    return run
