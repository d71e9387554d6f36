"""`admix.split_and_conquer`: Zhang and Chen's one-round fits, as an estimator."""

from typing import Any

from admix.estimators.gaussian_mixture import GaussianMixture
from admix.fitting.split_and_conquer import Recipe
from admix.kernels import with_own_settings


@with_own_settings
def split_and_conquer(
    shards: Any,
    n_components: int = 3,
    method: str = "gmr",
    *,
    sample_weight: Any = None,
    local_components: int | None = None,
    cost: str = "kl",
    sample_size: int = 1000,
    polish: int = 0,
    distributed: bool = False,
    random_state: Any = None,
    **options: Any,
) -> GaussianMixture:
    """Fit a Gaussian mixture to shards that are each read alone.

    Args:
        shards: a list or iterator of arrays, DataFrames or paths.
        method: "gmr" reduces the pooled local fits, "median" picks the most central one, "kla"
            refits on draws from them, and "coreset" fits merged coresets of the rows.
        sample_weight: one array of row weights, or None, for each shard.
        local_components: the order of the local fits, if it is not `n_components`.
        cost: "kl", or "w2" for squared 2-Wasserstein; for "gmr" and "median".
        sample_size: the draws from each local fit for "kla"; the size of a coreset.
        polish: how many EM rounds over all the rows follow.
        distributed: combine the shards of all torchrun ranks, in one gather. Each rank gives its
            own, as a list or as a single shard, and gets the whole result.
        options: `GaussianMixture`'s arguments, for every fit. `loss` is `NLL() + ChenTan()`.
    """
    recipe = Recipe(n_components, method, local_components, cost, sample_size, options)
    fitted = recipe.run(shards, sample_weight, polish, distributed, random_state)
    estimator = GaussianMixture(**recipe.spec(random_state=random_state).as_estimator()[1])
    estimator.fitted_ = fitted
    return estimator
