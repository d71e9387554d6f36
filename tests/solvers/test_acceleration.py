"""admix.solvers.acceleration"""

import numpy as np

from admix import GaussianMixture


def test_acceleration_saves_passes():
    x = np.random.default_rng(0).normal(np.repeat([0, 2.0], 2000))[:, None]
    fast, plain = (
        GaussianMixture(2, means_init=[[-1], [0]], solver_params={"accelerate": flag}).fit(x)
        for flag in (True, False)
    )
    assert fast.n_iter_ < plain.n_iter_ / 3
    assert fast.log_likelihood_ > plain.log_likelihood_ - 0.005
    assert np.diff(fast.lower_bounds_).min() >= -1e-12
