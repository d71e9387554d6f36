"""Principal components as a first step, fitted in chunks and saved with the model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from admix.data.profile import has_missing, profile
from admix.data.source import Source
from admix.data.spool import spool
from admix.errors import InputError

_CHUNK_CELLS = 2**21
_MAX_EXACT_COLUMNS = 4096
_SUBSPACE_PASSES, _SPARE_DIRECTIONS = 6, 20


class Projection(NamedTuple):
    mean: Tensor  # (d,)
    axes: Tensor  # (q, d), orthonormal rows

    @classmethod
    def fit(cls, source: Source, count: int) -> "Projection":
        facts, d = profile(source), source.n_features
        if not 1 <= count <= min(d, facts.n_rows):
            raise InputError(
                f"pca is {count}, but the data is {facts.n_rows} x {d}. Use 1 to {min(d, facts.n_rows)}."
            )
        if facts.has_missing:
            raise _incomplete()
        if d <= _MAX_EXACT_COLUMNS:
            axes = torch.linalg.eigh(_scatter_times(source, facts.mean, None)).eigenvectors
        else:
            start = np.random.default_rng(0).standard_normal((d, min(count + _SPARE_DIRECTIONS, d)))
            image = torch.from_numpy(start).to(facts.mean)
            for _ in range(_SUBSPACE_PASSES):
                basis = torch.linalg.qr(image).Q
                image = _scatter_times(source, facts.mean, basis)
            axes = basis @ torch.linalg.eigh(basis.T @ image).eigenvectors
        axes = axes.flip(1)[:, :count].T
        # An eigenvector's sign is arbitrary; fixing it makes fits repeatable.
        axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        return cls(facts.mean.cpu(), axes.cpu().contiguous())

    def apply(self, source: Source) -> Source:
        """The rows' scores, with the source's weights and labels."""
        mean, axes = (part.to(source.device) for part in self)

        def batches() -> Iterator[np.ndarray]:
            first_row = 0
            yield torch.empty(0, len(axes), dtype=source.dtype).numpy()
            for rows in source.chunks(max(_CHUNK_CELLS // source.n_features, 1)):
                if has_missing(source, rows, first_row):
                    raise _incomplete()
                first_row += len(rows.x)
                yield ((rows.x - mean) @ axes.T).to(source.dtype).cpu().numpy()

        return source.replace(
            blocks=[spool(batches())],
            offsets=np.array([0, source.n_rows]),
            n_features=len(axes),
            columns=self.columns,
        )

    @property
    def columns(self) -> list[str]:
        return [f"PC{number + 1}" for number in range(len(self.axes))]

    def invert(self, scores: Tensor) -> Tensor:
        """Rows in the original columns."""
        return (scores.cpu().double() @ self.axes + self.mean).to(scores.dtype)


def _scatter_times(source: Source, mean: Tensor, basis: Tensor | None) -> Tensor:
    d = source.n_features
    total = mean.new_zeros(d, d if basis is None else basis.shape[1])
    for rows in source.chunks(max(_CHUNK_CELLS // d, 1)):
        centered = rows.x - mean
        right = centered if basis is None else centered @ basis
        total += centered.T @ (right if rows.weight is None else right * rows.weight[:, None])
    return source.peers.sum(total)


def _incomplete() -> InputError:
    return InputError("PCA cannot take missing values. Fill them, or fit without pca.")
