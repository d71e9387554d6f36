"""The part of `help()` that the estimators share."""

import re
from collections.abc import Collection

_ARGUMENTS = """\
        tol: stop when an iteration changes the objective per row by less than this. By default EM
            is accelerated and runs until what it could still gain is statistically negligible.
        max_iter: the most iterations, or epochs with batches. None leaves it to the solver.
        n_init: the number of starts. Each is fitted in full, unless `burn_in` is given.
        init_params: "auto" (a portfolio), "kmeans", "k-means++", "random", "random_from_data" or
            "random_labels".
        init: start from a `Mixture`, one label per row or memberships `(n, k)` instead.
        burn_in: fit each start for this many iterations, and only the best in full.
        random_state: a seed or a NumPy generator. None draws from NumPy's global one.
        warm_start: continue from the last fit, with any arguments that have changed since.
        solver: "em", "truncated", "minibatch", "adam", "lbfgs", "sia" or "sia-hd". "auto" is EM
            where the loss allows it, and Adam elsewhere.
        solver_params: that solver's own options.
        loss: what to minimise, from `admix.losses`. The default is `NLL()`.
        temperature: 0 for hard clusters, 1 for the likelihood, or one value per iteration.
        regularizer: "entropy", "quadratic" for sparse memberships, or one that you have registered.
        stopping: "tolerance" or "aitken", to overrule the solver's choice.
        batch_size: the rows of a mini-batch. None reads all rows in each step.
        learning_rate: of gradient solvers, in standardised units.
        freeze: parameter groups to keep at their starting values, such as "weights".
        noise: add a uniform component, whose rows get the label -1.
        pca: fit on this many principal components. The projection is saved with the model.
        backend: "native" (the fused CPU kernel), "tensor" or "auto".
        device: the torch device. None is the data's own.
        distributed: fit one model to the rows of all torchrun ranks.
        callbacks: each is called after every iteration.
        checkpoint: a file that is written during the fit, and removed on convergence.
        checkpoint_interval: the seconds between two checkpoints.
        resume: continue from `checkpoint`, if it exists.
        verbose: print the objective on standard error.
        verbose_interval: the iterations between two such lines.
        gate: with `fit(X, covariates=Z)`, a module from Z to one logit per component. None is a
            multinomial logit, whose coefficients are `gate_coef_` and `gate_intercept_`.

    After a fit, `model_` is the `Mixture`, and `n_iter_`, `converged_`, `stop_reason_`, `backend_`
    and `details_` say how it went. `log_likelihood_` is `score(X)` times the total row weight: it
    leaves out penalties and known labels, as `bic`, `aic` and `icl` do. `lower_bound_` is the
    objective per row, with both.
"""


def with_shared_arguments(docstring: str | None, only: Collection[str] | None = None) -> str:
    """The docstring, with the rest of the arguments, or `only` some, put in before its example."""
    entries = re.findall(r"(?m)^ {8}(\w+)(:.*\n(?: {12}.*\n)*)", _ARGUMENTS)
    chosen = "".join(f"        {name}{text}" for name, text in entries if name in (only or ()))
    shared = _ARGUMENTS if only is None else chosen
    own, _, example = (docstring or "").partition("Examples:")
    # Python 3.13 strips a docstring's indent, and earlier versions keep it.
    shared = shared if own.endswith(" ") else re.sub(r"(?m)^    ", "", shared)
    return f"{own.rstrip()}\n{shared}\n{own.rpartition(chr(10))[2]}Examples:{example}"
