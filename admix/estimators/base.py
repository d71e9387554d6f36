"""Fitting, as both estimators do it."""

import copy
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from admix import kernels
from admix._limits import MAX_COMPONENTS
from admix.data.pca import Projection
from admix.errors import AdmixWarning, InputError
from admix.estimators import arguments
from admix.estimators.fitted import Fitted, Record
from admix.estimators.inputs import Input, Schema, agreed, read_input
from admix.estimators.predictor import Predictor
from admix.estimators.storage import write_tree
from admix.estimators.training import Plan, check_same_fit, describe, read_checkpoint, train
from admix.losses import NLL, Loss
from admix.models.family import Family
from admix.models.mixture import Mixture
from admix.solvers import presets
from admix.solvers.data_pass import check_support
from admix.solvers.loop import Iteration, Monitor, State
from admix.solvers.problem import Problem
from admix.solvers.settings import Settings
from admix.solvers.starts.methods import start, start_from_labels


class Estimator(Predictor):
    """Subclasses store the arguments below and say which family to build."""

    n_components: int
    tol: float | None
    max_iter: int | None
    n_init: int
    init_params: str
    init: Any
    burn_in: int | None
    warm_start: bool
    solver: str
    solver_params: Mapping[str, Any] | None
    loss: Loss | None
    temperature: float | Sequence[float]
    regularizer: str
    stopping: str
    batch_size: int | None
    learning_rate: float | None
    freeze: Sequence[str]
    noise: bool
    pca: int | None
    device: Any
    distributed: bool
    callbacks: Sequence[Callable[[Iteration], object]]
    checkpoint: str | os.PathLike[str] | None
    checkpoint_interval: float
    resume: bool
    verbose: int
    verbose_interval: int

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> Self:
        """Fit the mixture. `y` is ignored; `known_labels` holds a component per row, or -1.

        After Ctrl-C the estimator keeps the model reached, and the interrupt goes on its way.
        """
        self._fit(self._read(X, sample_weight, known_labels))
        return self

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> np.ndarray:
        """Fit, and return `predict(X)`."""
        data = self._read(X, sample_weight, known_labels)
        self._fit(data)
        return self.predict(data)

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, known_labels: Any = None
    ) -> Self:
        """One step of online EM. The first call also finds a start, so give it a varied batch."""
        from admix.estimators.online import partial_fit

        partial_fit(self, self._read(X, sample_weight, known_labels, continuing=True))
        return self

    @classmethod
    def from_model(
        cls, model: Mixture, *, columns: Sequence[str] | None = None, n_samples: float = 0.0
    ) -> Self:
        """A fitted estimator around a `Mixture`, for prediction and saving."""
        if columns is not None and len(columns) != model.n_features:
            raise InputError(f"Give one column name for each of the {model.n_features} features.")
        estimator = cls(**cls._arguments_of(model.components))
        schema = Schema(model.n_features, None if columns is None else list(columns))
        estimator._adopt(Fitted(model, schema, Record(n_samples=float(n_samples))))
        return estimator

    @classmethod
    def _arguments_of(cls, family: Family) -> dict[str, Any]:
        raise NotImplementedError

    def _family(self, problem: Problem) -> Family:
        raise NotImplementedError

    def _categorical_columns(self) -> Sequence[str]:
        return ()

    def _start(self, model: Mixture, problem: Problem, settings: Settings, attempt: int) -> None:
        if self.init is not None:
            start_from_labels(model, problem, self.init)
        elif not presets.starts_itself(self.solver, model, problem, self.solver_params):
            start(model, problem, settings, self.init_params, attempt)

    def _start_is_given(self) -> bool:
        return self.init is not None

    def _store(self, given: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in given.items() if name != "self"})

    def _read(self, X: Any, weight: Any, known: Any, *, continuing: bool = False) -> Input:
        continuing = (continuing or self.warm_start) and self.__sklearn_is_fitted__()
        data = read_input(
            X,
            weight=weight,
            known=known,
            expected=self._fitted.schema if continuing else None,
            categorical=self._categorical_columns(),
        )
        source = self._checked(data.source)
        if continuing:
            self._check_width(source.n_features)
        source = source.replace(device=arguments.device_from(self.device) or source.device)
        if self.distributed and source.peers.size == 1:
            from admix.distributed import world

            source = source.replace(peers=world())
        return Input(agreed(source, data.schema), data.schema)

    def _fit(self, data: Input) -> None:
        resume = None
        if self.resume:
            if self.checkpoint is None:
                raise InputError("resume=True needs checkpoint=PATH, the file to resume from.")
            resume = read_checkpoint(self.checkpoint, data.source.peers)
        problem, projection = self._problem(data, resume["checkpoint"]["seed"] if resume else None)
        self._fit_problem(problem, data.schema, projection, resume=resume)
        self._warn()

    def _problem(self, data: Input, seed: int | None = None) -> tuple[Problem, Projection | None]:
        source, projection = data.source, None
        kernels.choose_backend(self.backend, source.device)
        k = self._n_components()
        if self.warm_start and self.__sklearn_is_fitted__():
            projection = self._fitted.projection
        elif self.pca is not None:
            projection = Projection.fit(source, arguments.whole_number("pca", self.pca, 1))
        source = source if projection is None else projection.apply(source)
        seed = source.peers.gather(
            arguments.seed_from(self.random_state) if seed is None else seed
        )[0]
        return Problem(source.resident(), k, seed=seed, backend=self.backend), projection

    def _fit_problem(
        self,
        problem: Problem,
        schema: Schema,
        projection: Projection | None,
        *,
        resume: dict[str, Any] | None = None,
        start: Callable[[Mixture, Settings], None] | None = None,
    ) -> None:
        """`start` replaces the estimator's own, for searches that share work between fits."""
        settings = self._settings()
        blank = self._blank(problem)
        has_parameters = self._given_model() is not None

        def fitted(model: Mixture, record: Record) -> Fitted:
            return Fitted(model, schema, record, settings.assignment(), projection)

        def save(model: Mixture, record: Record, state: State) -> None:
            assert self.checkpoint is not None
            write_tree(self.checkpoint, {**self._tree(fitted(model, record)), "checkpoint": state})

        def begin(model: Mixture, attempt: int) -> None:
            if start is not None and attempt == 0:
                start(model, settings)
            elif not has_parameters:
                self._start(model, problem, settings, attempt)

        attempts = arguments.whole_number("n_init", self.n_init, 1)
        plan = Plan(
            presets.resolve(self.solver, settings),
            self.solver_params,
            settings,
            begin,
            1 if settings.start_given else attempts,
            arguments.optional_whole_number("burn_in", self.burn_in, 1),
            None if self.checkpoint is None else save,
        )
        if resume is not None:
            check_same_fit(resume["checkpoint"], blank, problem, plan)
        model, result = train(blank, problem, plan, resume)
        self.__dict__.pop("_online", None)
        self._adopt(fitted(model, describe(model, problem, plan, result)))
        if result.reason == "interrupted":
            raise KeyboardInterrupt
        if (
            self.checkpoint is not None
            and result.reason != "max_iter"
            and problem.source.peers.rank == 0
        ):
            Path(self.checkpoint).unlink(missing_ok=True)

    def _warn(self) -> None:
        record = self._fitted.record
        for message in record.warnings:
            warnings.warn(message, AdmixWarning, stacklevel=4)
        if (
            record.reason == "max_iter"
            and record.history
            and self.batch_size is None
            and record.solver != "minibatch"
        ):
            message = (
                f"The fit had not converged after {self.n_iter_} iterations. Raise max_iter or tol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _given_model(self) -> Mixture | None:
        if self.warm_start and self.__sklearn_is_fitted__():
            return self.model_
        return self.init if isinstance(self.init, Mixture) else None

    def _n_components(self) -> int:
        return arguments.whole_number("n_components", self.n_components, 1, MAX_COMPONENTS)

    def _blank(self, problem: Problem) -> Mixture:
        """The model to fit, checked against the data; started already if one was given."""
        source, k = problem.source, self._n_components()
        if (n := sum(source.peers.gather(source.n_rows))) < k:
            remedy = "Give more rows or fewer components; one variable's values go in one column."
            raise InputError(
                f"The data has {n} row{'s' * (n != 1)} (n_samples={n}), too few for n_components="
                f"{k}. {remedy if n else 'Check that the input holds more than a header.'}"
            )
        profile = problem.profile
        extent = (profile.maximum - profile.minimum)[~profile.is_constant]
        noise = -float(extent.log().sum()) if self.noise else None
        if (given := self._given_model()) is not None:
            if (given.n_components, given.n_features) != (k, source.n_features):
                raise InputError(
                    f"The starting model has {given.n_components} components of {given.n_features} "
                    f"columns, but the fit needs {k} of {source.n_features}. Make them agree."
                )
            model = copy.deepcopy(given).to(source.device, source.dtype)
            model.components.prepare(profile)
            if self.noise and not model.has_noise:
                model = Mixture(model.components, model.weights.detach(), noise_log_density=noise)
                model.freeze(*given.frozen)
        else:
            model = Mixture(self._family(problem), noise_log_density=noise)
        if source.known is not None and ((source.known < -1) | (source.known >= k)).any():
            raise InputError(
                f"The known labels name {int(source.known.max()) + 1} classes, from "
                f"{int(source.known.min())}. With {k} components, give 0 to {k - 1}, or -1 for unknown."
            )
        check_support(model.components, source)
        return model.freeze(*([self.freeze] if isinstance(self.freeze, str) else self.freeze))

    def _settings(self) -> Settings:
        if self.loss is not None and not isinstance(self.loss, Loss):
            raise InputError(f"loss is {self.loss!r}. Give a module such as admix.losses.NLL().")
        callbacks = [*self.callbacks, *([self._print_progress] if self.verbose else [])]
        interval = arguments.optional_real("checkpoint_interval", self.checkpoint_interval)
        return Settings(
            loss=NLL() if self.loss is None else copy.deepcopy(self.loss),
            temperatures=arguments.temperatures_from(self.temperature),
            regularizer=self.regularizer,
            tol=arguments.optional_real("tol", self.tol),
            stopping=self.stopping,
            max_iter=arguments.optional_whole_number("max_iter", self.max_iter, 0),
            batch_size=arguments.optional_whole_number("batch_size", self.batch_size, 1),
            learning_rate=arguments.optional_real(
                "learning_rate", self.learning_rate, positive=True
            ),
            start_given=self._given_model() is not None or self._start_is_given(),
            monitor=Monitor(callbacks, interval=interval or 0.0),
        )

    def _print_progress(self, iteration: Iteration) -> None:
        if iteration.number % max(self.verbose_interval, 1) == 0:
            print(
                f"Iteration {iteration.number}: objective {iteration.objective:.6f}",
                file=sys.stderr,
            )
