"""A fit's course as TensorBoard events."""

import contextlib
import io
import os
import struct
import time
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from admix.errors import InputError
from admix.models.arrays import tensor_from
from admix.models.mixture import Mixture
from admix.models.separation import separation
from admix.passes.tally import agreement
from admix.solvers.loop import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Describing the model may take this share of the time. So that short fits get curves too, it also
# happens at steps that grow by a factor, until it has cost the free seconds.
_SHARE_OF_TIME, _GROWTH, _FREE_SECONDS = 0.03, 1.2, 0.5
_MOST_COMPONENTS = 64


class TensorBoardLogger:
    """A callback that writes TensorBoard events.

    Every iteration logs the objective and each loss term. The weights, log-determinants and
    divergences are logged as often as a small share of the time allows, and at the end of a `with`
    block. The first steps show the default start's climb, and steps count on through starts.

    Args:
        logdir: the folder to write to.
        sample: rows in the model's coordinates, whose adjusted Rand index is logged too.
        labels: their classes: an integer each, or -1 for blank.

    Examples:
        >>> import admix
        >>> from sklearn.datasets import load_iris
        >>> X = load_iris().data
        >>> with admix.reporting.TensorBoardLogger("runs/iris") as logger:
        ...     fit = admix.GaussianMixture(3, callbacks=[logger]).fit(X)
    """

    watch_start = True

    def __init__(
        self, logdir: str | os.PathLike[str], sample: Any = None, labels: Any = None
    ) -> None:
        self.logdir = Path(logdir)
        self._labelled = None if sample is None or labels is None else _labelled(sample, labels)
        self._path: Path | None = None
        self._step = self._described_at = 0
        self._began = self._spent = 0.0
        self._undescribed: Mixture | None = None

    def __call__(self, iteration: Iteration) -> None:
        self._step += 1
        if self._step == 1:
            self._began = time.perf_counter()
        terms = {f"loss/{name}": value for name, value in iteration.terms.items()}
        self._write_scalars({"fit/objective": iteration.objective, **terms})
        self._undescribed = iteration.model
        now = time.perf_counter()
        is_due = self._step >= _GROWTH * self._described_at and self._spent <= _FREE_SECONDS
        if is_due or self._spent <= _SHARE_OF_TIME * (now - self._began):
            self._describe()
            self._described_at = self._step
            self._spent += time.perf_counter() - now

    def add_candidates(self, table: Any, criterion: str = "bic") -> None:
        """Log a search's table: a curve for each family and structure, with K as the step."""
        rows = table.to_dict("records") if hasattr(table, "to_dict") else table
        by_count: dict[int, dict[str, float]] = {}
        for row in rows:
            if row["status"] == "fitted" and row[criterion] is not None:
                parts = (
                    own for own in (row["family"], row["covariance_type"]) if isinstance(own, str)
                )
                by_count.setdefault(row["n_components"], {})[" ".join(parts)] = row[criterion]
        for k, values in sorted(by_count.items()):
            named = {"best": min(values.values()), **values}
            self._write_scalars(
                {f"search_{criterion}/{name}": own for name, own in named.items()}, k
            )

    def add_figure(self, tag: str, figure: "Figure") -> None:
        """Log a picture, such as `admix.plot.clusters`, at the last step."""
        from admix.reporting.plots.canvas import rendered

        png = rendered(figure, "png")
        width, height = struct.unpack(">II", png[16:24])
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png}
        self._write([{"tag": tag, "image": image}])

    def close(self) -> None:
        """Describe the last model, if that was put off. No file stays open between calls."""
        self._describe()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if error is None:
            self.close()

    @torch.no_grad()
    def _describe(self) -> None:
        model, self._undescribed = self._undescribed, None
        if model is None:
            return
        weights = model.weights.tolist()
        scalars = _by_component("weight", weights[: model.n_components])
        if model.has_noise:
            scalars["weight/noise"] = weights[-1]
        # A family raises InputError for what it does not offer.
        with contextlib.suppress(InputError):
            scalars |= _by_component("log_det", model.components.log_det().tolist())
        with contextlib.suppress(InputError):
            scalars |= {f"separation/{name}": value for name, value in separation(model).items()}
        if self._labelled is not None:
            rows, labels = self._labelled
            found = model.joint_log_prob(rows.to(model.logits)).argmax(1)
            scalars["fit/ari"] = agreement(labels, found.cpu().numpy())
        self._write_scalars(scalars)

    def _write_scalars(self, scalars: dict[str, float], step: int | None = None) -> None:
        self._write([{"tag": tag, "simple_value": value} for tag, value in scalars.items()], step)

    def _write(self, values: list[dict[str, Any]], step: int | None = None) -> None:
        # One event for all values: SummaryWriter's event per scalar costs more than a small step.
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        now, records = time.time(), io.BytesIO()
        writer = RecordWriter(records)
        if self._path is None:
            self.logdir.mkdir(parents=True, exist_ok=True)
            self._path = self.logdir / f"events.out.tfevents.{int(now)}.{uuid.uuid4().hex[:8]}"
            writer.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        event = Event(wall_time=now, step=step or self._step, summary={"value": values})
        writer.write(event.SerializeToString())
        with self._path.open("ab") as file:
            file.write(records.getvalue())


def _labelled(sample: Any, labels: Any) -> tuple[torch.Tensor, np.ndarray] | None:
    codes = np.asarray(labels)
    if codes.shape != (len(sample),) or codes.dtype.kind not in "iu":
        raise InputError("labels must hold one integer for each row of sample, or -1 for blank.")
    rows = tensor_from(sample, "sample")
    known = codes >= 0
    return (rows[torch.from_numpy(known)], codes[known]) if known.any() else None


def _by_component(name: str, values: list[float]) -> dict[str, float]:
    if len(values) > _MOST_COMPONENTS:
        return {f"{name}/min": min(values), f"{name}/max": max(values)}
    return {f"{name}/{index}": value for index, value in enumerate(values)}
