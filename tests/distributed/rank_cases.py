"""Fits that every rank runs on its own shard, all in one launch, and the tests run on all rows."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import psutil
import torch
from examples_skew import EXAMPLES

import admix
from admix.distributed import world
from admix.models.exponential_families import Poisson

N_ROWS = 301
TRUTHS = {
    "gaussian": lambda: admix.Mixture.gaussian([0.4, 0.6], [[0.0, 0], [3, 1]], [np.eye(2)] * 2),
    "poisson": lambda: admix.Mixture(
        Poisson.from_parameters([[2.0, 9], [7, 3]]).double(), [0.4, 0.6]
    ),
    "skew-t": EXAMPLES["skew-t"],
}
# Where the rows are cut for two and for three ranks.
CUTS = {
    "uneven": {2: [290], 3: [250, 251]},
    "empty": {2: [0], 3: [200, N_ROWS]},
    "class-sorted": {2: [120], 3: [60, 120]},
}
VARIANTS = {
    "minibatch": {"solver": "minibatch", "batch_size": 50, "max_iter": 2},
    "adam": {"solver": "adam"},
    "adam-batches": {"solver": "adam", "batch_size": 100, "max_iter": 2},
    "chen-tan": {"loss": admix.losses.NLL() + admix.losses.ChenTan()},
    "accelerated": {"tol": None, "max_iter": None},
    "weighted-incomplete": {},
}
CASES = [(family, cut, "em") for family in TRUTHS for cut in CUTS]
CASES += [("gaussian", "empty", variant) for variant in VARIANTS]


def rows(family, cut, n=N_ROWS):
    x, labels = TRUTHS[family]().sample(n, seed=0)
    return (x[labels.argsort(stable=True)] if cut == "class-sorted" else x).numpy()


def shard(values, cut, peers):
    return np.split(values, CUTS[cut][peers.size])[peers.rank] if peers.size > 1 else values


def parameters(fit):
    values = [value.detach().flatten() for value in fit.model_.parameters()]
    return np.append(torch.cat(values), fit.log_likelihood_ or 0)


def fit_case(case, peers):
    family, cut, variant = case
    x, weight = rows(family, cut), None
    if variant == "weighted-incomplete":
        x[::7, 0], weight = np.nan, shard(np.arange(N_ROWS) % 4, cut, peers)
    options = {"init": TRUTHS[family](), "tol": 0, "max_iter": 6, **VARIANTS.get(variant, {})}
    fit = admix.MixtureModel(2, family=family, distributed=True, random_state=0, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return parameters(fit.fit(shard(x, cut, peers), sample_weight=weight))


def timestamps(peers):
    x = np.repeat([-1.0, 0, 1], [100, 100, 100])[:, None] + 1.7e9
    fit = admix.GaussianMixture(distributed=True).fit(shard(x, "class-sorted", peers))
    return fit.covariances_.item()


def traffic(peers, n):
    """The exchanges and bytes of each iteration."""
    counts = []
    watch = [lambda _: counts.append((peers.n_exchanges, peers.bytes_sent))]
    options = {"init": TRUTHS["gaussian"](), "tol": 0, "max_iter": 3, "callbacks": watch}
    admix.GaussianMixture(2, distributed=True, **options).fit(rows("gaussian", "uneven", n))
    return np.diff(counts, axis=0).tolist()


def conquered(shards, **options):
    return admix.split_and_conquer(shards, 2, init=TRUTHS["gaussian"](), random_state=0, **options)


def main():
    warnings.simplefilter("ignore")
    peers = world()
    results = {case: fit_case(case, peers) for case in CASES}
    results["timestamps"] = timestamps(peers)
    results["traffic"] = [traffic(peers, n) for n in (50, 5000)]
    unseeded = admix.GaussianMixture(2, distributed=True)
    unseeded.fit(shard(rows("gaussian", "class-sorted"), "class-sorted", peers))
    results["own starts"] = parameters(unseeded)
    own, before = shard(rows("gaussian", "empty"), "empty", peers), peers.n_exchanges
    results["gmr"] = parameters(conquered(own, distributed=True))
    results["gathers"] = peers.n_exchanges - before
    results["polished"] = parameters(conquered([own], distributed=True, polish=2))
    results["coreset"] = parameters(
        conquered(own, distributed=True, method="coreset", sample_size=80)
    )
    processes = psutil.Process(), psutil.Process().parent()
    sockets = [
        s for process in processes for s in process.net_connections() if s.status == "LISTEN"
    ]
    results["listening"] = {s.laddr.ip for s in sockets}
    Path(f"{peers.rank}-of-{peers.size}.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main()
