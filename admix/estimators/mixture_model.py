"""The estimator for any family."""

import copy
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from admix.errors import InputError
from admix.estimators.base import Estimator
from admix.losses import Loss
from admix.models.family import Family
from admix.models.registry import family_class
from admix.solvers.loop import Iteration
from admix.solvers.problem import Problem


class MixtureModel(Estimator):
    """A mixture of any family, with scikit-learn's estimator interface.

    Args:
        family: a built-in family's name, a `Family` subclass, or an instance to copy.
        family_params: the family's options, such as `{"q": 2}` or `{"covariance_type": "diag"}`.
        tol: stop when an iteration changes the objective per row by less than this. By default EM
            is accelerated and runs until what it could still gain is statistically negligible.
        max_iter: the most iterations, or epochs with batches. None leaves it to the solver.
        n_init: the number of starts. Each is fitted in full, unless `burn_in` is given.
        init_params: "auto" (a portfolio), "kmeans", "k-means++", "random", "random_from_data" or
            "random_labels".
        init: start from a `Mixture`, or from one label per row, instead.
        burn_in: fit each start for this many iterations, and only the best in full.
        solver: "em", "minibatch", "adam", "lbfgs", "sia" or "sia-hd". "auto" is EM where the loss
            allows it, and Adam elsewhere.
        solver_params: that solver's own options.
        loss: what to minimise, from `admix.losses`. The default is `NLL()`.
        temperature: 0 for hard clusters, 1 for the likelihood, or one value per iteration.
        regularizer: "entropy", or "quadratic" for sparse memberships.
        stopping: "tolerance" or "aitken", to overrule the solver's choice.
        freeze: parameter groups to keep at their starting values, such as "weights".
        noise: add a uniform component, whose rows get the label -1.
        pca: fit on this many principal components. The projection is saved with the model.
        backend: "native" (the fused CPU kernel), "tensor" or "auto".
        distributed: fit one model to the rows of all torchrun ranks.
        callbacks: each is called after every iteration.
        checkpoint: a file written every `checkpoint_interval` seconds, and removed on convergence.
        resume: continue from `checkpoint`, if it exists.

    After a fit, `model_` is the `Mixture`, and `log_likelihood_`, `n_iter_`, `converged_`,
    `stop_reason_`, `backend_` and `details_` say how it went.
    """

    family: Any
    family_params: Mapping[str, Any] | None

    def __init__(
        self,
        n_components: int = 1,
        *,
        family: str | type[Family] | Family = "gaussian",
        family_params: Mapping[str, Any] | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        n_init: int = 1,
        init_params: str = "auto",
        init: Any = None,
        burn_in: int | None = None,
        random_state: Any = None,
        warm_start: bool = False,
        solver: str = "auto",
        solver_params: Mapping[str, Any] | None = None,
        loss: Loss | None = None,
        temperature: float | Sequence[float] = 1.0,
        regularizer: str = "entropy",
        stopping: str = "auto",
        batch_size: int | None = None,
        learning_rate: float | None = None,
        freeze: Sequence[str] = (),
        noise: bool = False,
        pca: int | None = None,
        backend: str = "auto",
        device: Any = None,
        distributed: bool = False,
        callbacks: Sequence[Callable[[Iteration], object]] = (),
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_interval: float = 30.0,
        resume: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self._store(locals())

    @classmethod
    def _arguments_of(cls, family: Family) -> dict[str, Any]:
        kind = type(family) if family.name == "custom" else family.name
        return {
            "n_components": family.n_components,
            "family": kind,
            "family_params": family.options(),
        }

    def _n_components(self) -> int:
        if isinstance(self.family, Family) and self.n_components == 1:
            return self.family.n_components
        return super()._n_components()

    def _takes_sparse(self) -> bool:
        return bool(self.family != "gaussian")

    def _categorical_columns(self) -> Sequence[str]:
        return categorical_columns(self.family, self.family_params)

    def _family(self, problem: Problem) -> Family:
        k, profile = self._n_components(), problem.profile
        if isinstance(self.family, Family):
            return _copied(self.family, k, problem)
        kind = family_class(self.family) if isinstance(self.family, str) else self.family
        if not (isinstance(kind, type) and issubclass(kind, Family)):
            raise InputError(
                f"family is {kind!r}. Give a name, or a subclass of admix.models.Family."
            )
        options = dict(self.family_params or {})
        if "groups" in options:
            options["groups"] = [
                _numbered(group, problem.source.columns) for group in options["groups"]
            ]
        try:
            return kind.for_data(k, profile, **options)
        except TypeError as error:
            if "argument" not in str(error):
                raise
            names = list(inspect.signature(kind).parameters)[2:]
            raise InputError(
                f"family_params {options} do not suit {kind.__name__} ({error}). "
                f"It takes {', '.join(names) or 'none'}."
            ) from None


def categorical_columns(family: Any, family_params: Mapping[str, Any] | None) -> list[str]:
    """The named columns that must be read as categories; "*" for all."""
    if family == "categorical":
        return ["*"]
    groups = (family_params or {}).get("groups", [])
    chosen = [group for group in groups if group.get("family") == "categorical"]
    return [name for group in chosen for name in group.get("columns", []) if isinstance(name, str)]


def _copied(family: Family, k: int, problem: Problem) -> Family:
    source = problem.source
    if (family.n_components, family.n_features) != (k, source.n_features):
        raise InputError(
            f"The family has {family.n_components} components of {family.n_features} columns, but "
            f"the fit needs {k} of {source.n_features}. Make them agree."
        )
    family = copy.deepcopy(family).to(source.device, source.dtype)
    family.prepare(problem.profile)
    return family


def _numbered(group: Mapping[str, Any], columns: list[str] | None) -> dict[str, Any]:
    """A product family's group, with column names replaced by positions."""
    positions = {name: index for index, name in enumerate(columns or [])}
    given = group.get("columns", [])
    if absent := [name for name in given if isinstance(name, str) and name not in positions]:
        raise InputError(f"The groups name the columns {absent}, but the data has {columns}.")
    return {**group, "columns": [positions.get(name, name) for name in given]}
