"""Every registered family, and the solvers that the quick tests leave out. Ranks run this file."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from launching import torchrun
from rank_cases import N_ROWS, parameters, shard
from registry import EXAMPLES

import admix
from admix.distributed import world

CASES = [(name, "em") for name in EXAMPLES] + [("gaussian", "lbfgs"), ("gaussian", "sia")]
CASES += [("gaussian", "variational"), ("gaussian", "logit gate"), ("gaussian", "module gate")]
CASES += [("gaussian", "inference"), ("gaussian", "regression")]


def fit_case(name, solver):
    truth = EXAMPLES[name]()
    x = shard(truth.sample(N_ROWS, seed=0)[0].numpy(), "empty", world())
    options = {"init": truth, "tol": 0, "max_iter": 2, "solver": solver, "random_state": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if solver == "variational":
            labels = truth.responsibilities(torch.from_numpy(x)).argmax(1)
            fit = admix.BayesianGaussianMixture(5, init=labels, max_iter=9, distributed=True)
            return np.append(parameters(fit.fit(x)), fit.lower_bound_)
        if solver == "inference":
            fit = admix.MixtureModel(3, distributed=True, init=truth, tol=1e-12).fit(x)
            tables = fit.standard_errors(x), admix.three_step(fit, x, outcomes=np.sin(x[:, 0]))
            test = admix.likelihood_ratio_test(fit, x, 1, 0)
            return np.concatenate([*(table.std_error for table in tables), [test.p_value]])
        if solver == "regression":
            labels = truth.responsibilities(torch.from_numpy(x)).argmax(1)
            fit = admix.MixtureRegressor(3, init=labels, tol=0, max_iter=3, distributed=True)
            return parameters(fit.fit(x[:, 1:], x[:, 0]))
        if solver.endswith("gate"):
            torch.manual_seed(0)
            gate = torch.nn.Linear(1, 3) if solver == "module gate" else None
            fit = admix.MixtureModel(3, distributed=True, gate=gate, **options | {"solver": "em"})
            return np.array([fit.fit(x, covariates=np.sin(x[:, :1])).log_likelihood_])
        return parameters(
            admix.MixtureModel(truth.n_components, distributed=True, **options).fit(x)
        )


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("families")
    code, output = torchrun(folder, every=["--nproc-per-node=3", __file__])["every"]
    assert code == 0, output
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_three_ranks_with_an_empty_one_equal_one_process(found, case):
    expected = fit_case(*case)
    for results in found:
        np.testing.assert_allclose(results[case], expected, rtol=1e-9, atol=1e-9)


if __name__ == "__main__":
    results = {case: fit_case(*case) for case in CASES}
    Path(f"{world().rank}.pickle").write_bytes(pickle.dumps(results))
