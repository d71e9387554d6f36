"""A frozen description of a fit."""

import copy
import dataclasses
import os
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from admix._limits import MAX_COMPONENTS
from admix.errors import InputError
from admix.fitting import arguments
from admix.fitting.fitted import Fitted
from admix.losses import NLL, Loss
from admix.models import Family, Gaussian, Mixture
from admix.models.registry import family_class
from admix.solvers.loop import Iteration, Monitor
from admix.solvers.settings import Settings

GAUSSIAN_OPTIONS = ("covariance_type", "reg_covar", "parameterization")
GIVEN_VALUES = ("weights_init", "means_init", "precisions_init")
_NOT_ARGUMENTS = ("previous", "changed", "hints", "thorough", "resample", "estimator")
_LEAD_IN = 3  # with one more, enough for Aitken's rule


@dataclass(frozen=True, eq=False)
class FitSpec:
    """The fields are the estimators' arguments, which `admix.MixtureModel` explains, but for these.

    Attributes:
        previous: the fit that `warm_start` continues.
        changed: the arguments, and the family's options, that differ from that fit's.
        hints: partitions of the sample for the default start to try as well.
        thorough: False starts from few partitions, for screening many models.
        resample: a factor on each row's weight, as in the bootstrap.
        estimator: the class that opens its files, if not the one that suits the family best.
    """

    n_components: int = 1
    family: Any = "gaussian"
    family_params: Mapping[str, Any] | None = None
    weights_init: Any = None
    means_init: Any = None
    precisions_init: Any = None
    tol: float | None = None
    max_iter: int | None = None
    n_init: int = 1
    init_params: str = "auto"
    init: Any = None
    burn_in: int | None = None
    random_state: Any = None
    warm_start: bool = False
    solver: str = "auto"
    solver_params: Mapping[str, Any] | None = None
    loss: Loss | None = None
    temperature: float | Sequence[float] = 1.0
    regularizer: str = "entropy"
    stopping: str = "auto"
    batch_size: int | None = None
    learning_rate: float | None = None
    freeze: Sequence[str] = ()
    noise: bool = False
    pca: int | None = None
    backend: str = "auto"
    device: Any = None
    distributed: bool = False
    callbacks: Sequence[Callable[[Iteration], object]] = ()
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_interval: float = 30.0
    resume: bool = False
    verbose: int = 0
    verbose_interval: int = 10
    gate: Any = None

    previous: Fitted | None = None
    changed: Collection[str] = ()
    hints: Sequence[Tensor] = ()
    thorough: bool = True
    resample: Any = None
    estimator: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.init, str):  # as KMeans spells it
            if self.init_params not in ("auto", "kmeans", self.init):
                raise InputError(
                    f"init={self.init!r} and init_params={self.init_params!r} name two starts. "
                    "Give init_params alone."
                )
            vars(self).update(init_params=self.init, init=None)

    @classmethod
    def of(cls, **given: Any) -> "FitSpec":
        """From either estimator's arguments: `GaussianMixture`'s own go into `family_params`."""
        options = dict(given.pop("family_params", None) or {})
        for name in GAUSSIAN_OPTIONS:
            if (value := given.pop(name, None)) is not None:
                options[name] = value
        for name in sorted(given.keys() - _FIELDS):
            raise InputError(f"A fit takes no argument {name!r}. See help(admix.MixtureModel).")
        return cls(family_params=options or None, **given)

    def replace(self, **changes: Any) -> "FitSpec":
        return dataclasses.replace(self, **changes)

    def with_options(self, **options: Any) -> "FitSpec":
        """With these options added to the family's."""
        return self.replace(family_params={**self.options, **options})

    @property
    def k(self) -> int:
        if isinstance(self.family, Family) and self.n_components == 1:
            return self.family.n_components
        return arguments.whole_number("n_components", self.n_components, 1, MAX_COMPONENTS)

    @property
    def kind(self) -> type[Family]:
        return family_class(self.family)

    @property
    def options(self) -> dict[str, Any]:
        return (
            self.family.options()
            if isinstance(self.family, Family)
            else dict(self.family_params or {})
        )

    @property
    def continued(self) -> Fitted | None:
        has_new_start = "init" in self.changed and self.init is not None
        return self.previous if self.warm_start and not has_new_start else None

    @property
    def given_model(self) -> Mixture | None:
        if self.continued is not None:
            return self.continued.model
        return self.init if isinstance(self.init, Mixture) else None

    def settings(self) -> Settings:
        """The checked options that all solvers share."""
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
            start_given=any(
                start is not None for start in (self.continued, self.init, self.means_init)
            ),
            lead_in=self._lead_in(),
            monitor=Monitor(callbacks, interval=interval or 0.0),
        )

    def as_estimator(self) -> tuple[str, dict[str, Any]]:
        """The name and the arguments of the estimator that describes the same fit."""
        is_gaussian = self.kind is Gaussian and not isinstance(self.family, Family)
        is_gaussian = is_gaussian and self.options.keys() <= set(GAUSSIAN_OPTIONS)
        name = self.estimator or ("GaussianMixture" if is_gaussian else "MixtureModel")
        given = {field: value for field, value in vars(self).items() if field not in _NOT_ARGUMENTS}
        if name == "MixtureModel":
            return name, {field: given[field] for field in given if field not in GIVEN_VALUES}
        del given["family"], given["family_params"]
        if self.kind.is_variational:  # its estimator has few of these, and counts `tol` otherwise
            given = {"n_components": self.n_components}
        return name, given | self.options

    def _lead_in(self) -> tuple[float, ...]:
        if self.continued is None or self.changed:
            return ()
        record = self.continued.record
        return (*record.lead_in, *record.history)[-_LEAD_IN:]

    def _print_progress(self, iteration: Iteration) -> None:
        if iteration.number % max(self.verbose_interval, 1) == 0:
            line = f"Iteration {iteration.number}: objective {iteration.objective:.6f}"
            print(line, file=sys.stderr)


_FIELDS = {field.name for field in dataclasses.fields(FitSpec)}
