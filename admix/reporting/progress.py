"""A sign of life on standard error."""

import sys
from time import monotonic
from typing import TYPE_CHECKING, Any, Self

from admix.reporting.wording import printable

if TYPE_CHECKING:
    from admix.fitting.candidates import Candidate
    from admix.solvers.loop import Iteration

_SECONDS_BETWEEN_LINES = 30.0


class ProgressBar:
    """A callback that counts iterations. Use it in a `with` block, which clears the bar.

    Where standard error is not a terminal, it prints one line every half minute instead.

    Examples:
        >>> import admix
        >>> from sklearn.datasets import load_iris
        >>> X = load_iris().data
        >>> with admix.reporting.ProgressBar() as bar:
        ...     fit = admix.GaussianMixture(3, callbacks=[bar]).fit(X)
    """

    def __init__(self) -> None:
        self._bar: Any = None
        self._stage = "Fitting"
        self._last_line: float | None = None

    def __call__(self, iteration: "Iteration") -> None:
        self._show(f"iteration {iteration.number}, objective {iteration.objective:.6g}")

    def describe(self, stage: str) -> None:
        """Name the work at hand. This suits `admix.select(progress=)`."""
        self._stage = printable(stage)
        self._show("starting")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = self._last_line = None

    def __enter__(self) -> Self:
        self._show("starting")
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        # Cloning or pickling an estimator copies its callbacks, and a stream cannot be copied.
        return {**vars(self), "_bar": None}

    def _show(self, state: str) -> None:
        line = f"{self._stage}: {state}"
        if self._last_line is None:
            self._last_line = monotonic()
            if sys.stderr is not None and sys.stderr.isatty():
                from tqdm import tqdm

                # No total: a fit ends when it converges, which nobody knows beforehand.
                layout = "[{elapsed}] {desc}"
                self._bar = tqdm(
                    desc=line, bar_format=layout, leave=False, miniters=1, dynamic_ncols=True
                )
        if self._bar is not None:
            self._bar.set_description_str(line, refresh=False)
            self._bar.update()
        elif monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = monotonic()
            print(line, file=sys.stderr, flush=True)


class SearchProgress(ProgressBar):
    """Shows how far a search has come, once it has lasted `patience` seconds."""

    def __init__(self, patience: float = 0.0) -> None:
        super().__init__()
        self._due = monotonic() + patience

    def __enter__(self) -> Self:
        return self

    def watch(self, candidate: "Candidate", n_tried: int, best: "Candidate | None") -> None:
        if monotonic() >= self._due:
            self._stage = f"Candidate {n_tried + 1}, {printable(candidate.label)}"
            self._show(f"the best so far is {printable(best.label)}" if best else "starting")
