"""Random problems for the data pass, and a reference written with SciPy."""

import numpy as np
import torch
from scipy import special, stats

from admix.kernels import Components, Moments, _native

PASSES = ["tensor", *_native.VARIANTS]
STRUCTURES = ["full", "tied", "diag", "spherical", "unit"]


def select(name, monkeypatch):
    """The ``backend`` argument that runs the tensor ops or the named kernel variant."""
    if name == "tensor":
        return name
    monkeypatch.setenv("ADMIX_KERNEL", name)
    return "native"


def problem(n, d, k, structure="full", student=False, runs=(), spread=1.0, seed=0):
    """Float64 rows, row weights and components."""
    rng = np.random.default_rng([seed, n, d, k])
    loc = rng.normal(size=(*runs, k, d)) * spread * 2 / d**0.5
    x = loc.reshape(-1, d)[rng.integers(k, size=n)] + rng.normal(size=(n, d))
    count = 1 if structure == "tied" else k
    if structure in ("full", "tied"):
        scale = np.tril(rng.normal(size=(*runs, count, d, d)), -1) * 0.5 / d
        scale += np.eye(d) * rng.uniform(0.8, 1.25, size=(*runs, count, 1, d))
    elif structure == "unit":
        scale = np.ones(1)
    else:
        scale = rng.uniform(0.8, 1.25, size=(*runs, k, d if structure == "diag" else 1))
    components = Components(
        torch.tensor(np.log(rng.dirichlet(np.full(k, 5), size=runs))),
        torch.tensor(loc),
        torch.tensor(scale),
        structure not in ("full", "tied"),
        torch.tensor(rng.uniform(2, 30, size=(*runs, k))) if student else None,
    )
    weight = rng.uniform(0, 2, size=n) * (rng.random(n) > 0.1)
    return torch.tensor(x), torch.tensor(weight), components


def covariances(c):
    k, d = c.loc.shape
    factors = c.scale.expand(k, d).diag_embed() if c.diagonal else c.scale.expand(k, d, d)
    return (factors @ factors.mT).numpy()


def reference_log_prob(x, c):
    x = x.double().numpy()
    columns = []
    for i, (loc, covariance) in enumerate(zip(c.loc.numpy(), covariances(c), strict=True)):
        if c.df is None:
            columns.append(stats.multivariate_normal.logpdf(x - loc, None, covariance))
        else:
            columns.append(stats.multivariate_t.logpdf(x - loc, None, covariance, c.df[i].item()))
    return np.column_stack(columns)


def reference_assignment(x, c, temperature):
    joint = reference_log_prob(x, c) + c.log_weights.numpy()
    if temperature == 0:
        return joint.max(1), np.eye(joint.shape[1])[joint.argmax(1)]
    cooled = joint / temperature
    return temperature * special.logsumexp(cooled, 1), special.softmax(cooled, 1)


def reference_moments(x, weight, c, temperature=1.0):
    score, r = reference_assignment(x, c, temperature)
    weight = np.ones(len(x)) if weight is None else weight.numpy()
    r = r * weight[:, None]
    offset = x.double().numpy()[:, None] - c.loc.numpy()
    u = np.ones_like(r)
    if c.df is not None:
        distance = np.einsum("nki,kij,nkj->nk", offset, np.linalg.inv(covariances(c)), offset)
        u = (c.df.numpy() + x.shape[1]) / (c.df.numpy() + distance)
    first = np.einsum("nk,nki->ki", r * u, offset)
    pattern = "nk,nki,nki->ki" if c.diagonal else "nk,nki,nkj->kij"
    second = np.einsum(pattern, r * u, offset, offset)
    fields = (weight @ score, r.sum(0), first, second, (r * u).sum(0), (r * np.log(u)).sum(0))
    return Moments(*[torch.tensor(field) for field in fields])


def assert_moments_close(got, expected, tolerance, label=""):
    """Each field within ``tolerance`` of its largest entry, or of the largest mass if greater."""
    for name, a, b in zip(Moments._fields, got, expected, strict=True):
        bound = tolerance * max(b.abs().max().item(), expected.mass.max().item())
        torch.testing.assert_close(a, b, rtol=0, atol=bound, msg=f"{label} {name}: {{}}".format)
