"""What commands write, and the guard against overwriting."""

import argparse
import itertools
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from admix._files import atomic_path
from admix.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from admix.cli.reading import Data
    from admix.fitting import Fitted

_CELLS_PER_BATCH = 2**19
_TEXT_COLUMNS = ("family", "covariance_type", "status", "parameter", "term", "note", "method")


class RunFolder:
    """The files of one run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.model = path / "model.safetensors"
        self.checkpoint = path / "checkpoint.safetensors"
        self.assignments = path / "assignments.csv"
        self.summary = path / "summary.json"
        self.selection = path / "selection.csv"
        self.estimates = path / "estimates.csv"
        self.fit_table = path / "fit_table.csv"
        self.three_step = path / "three_step.csv"
        self.picture = path / "clusters.png"
        self.report = path / "report.html"

    @classmethod
    def claim(
        cls,
        out: str | None,
        inputs: Sequence[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        job: str | None = None,
    ) -> "RunFolder":
        """The folder to write to, which is not made yet. Refuses to replace an earlier run.

        What an earlier attempt of the same `job` began is no earlier run.
        """
        if out is None:
            stem = Path(inputs[0].replace(":", "-")).name.partition(".")[0].strip("-") or "run"
            numbered = (
                cls(Path("runs") / (f"{stem}-{i}" if i > 1 else stem)) for i in itertools.count(1)
            )
            used = list(itertools.takewhile(lambda folder: folder.files(), numbered))
            for folder in used:
                if folder.is_begun_by(job):
                    return folder
            if resume and used and used[-1].checkpoint.exists():
                return used[-1]
            return cls(Path("runs") / (f"{stem}-{len(used) + 1}" if used else stem))
        folder = cls(Path(out))
        if blocker := next((p for p in [folder.path, *folder.path.parents] if p.is_file()), None):
            raise InputError(f"--out needs a folder, but {blocker} is a file. Give another path.")
        may_write = overwrite or (resume and folder.checkpoint.exists()) or folder.is_begun_by(job)
        if folder.files() and not may_write:
            remedy = "--resume to continue it, " if folder.checkpoint.exists() else ""
            raise InputError(
                f"{out} holds an earlier run ({folder.files()[0].name}). Give another --out, "
                f"{remedy}or --overwrite to replace it."
            )
        return folder

    @property
    def job_mark(self) -> Path:
        """There from the start of a fit under torchrun until its outputs are written."""
        return self.path / ".job"

    def is_begun_by(self, job: str | None) -> bool:
        return self.job_mark.exists() and self.job_mark.read_text() == job

    def begin(self, job: str | None, *, resume: bool) -> bool:
        """Whether to resume: as asked, or from a checkpoint that this job has written."""
        if job is None:
            return resume
        if self.is_begun_by(job):
            return True
        self.path.mkdir(parents=True, exist_ok=True)
        if not resume:  # it is to be overwritten, and a restart must not take it up
            self.checkpoint.unlink(missing_ok=True)
        self.job_mark.write_text(job)
        return resume

    def files(self) -> list[Path]:
        return [file for name, file in vars(self).items() if name != "path" and file.exists()]

    def events(self) -> list[Path]:
        return list(self.path.glob("events.out.tfevents.*"))

    def write_summary(self, summary: dict[str, Any]) -> None:
        with atomic_path(self.summary) as draft:
            draft.write_text(json.dumps(summary, indent=1) + "\n")

    def write_tables(self, tables: dict[str, Any]) -> None:
        """From rows, by the file's stem. The others go, since they describe a replaced run."""
        from admix.data.tables import write_csv

        for file in self.selection, self.estimates, self.fit_table, self.three_step:
            if (rows := tables.get(file.stem)) is None:
                file.unlink(missing_ok=True)
            else:
                write_csv(file, [by_column(rows)])

    def write_pictures(self, fitted: "Fitted", summary: dict[str, Any], rows: Any) -> "Figure":
        """The report, and the picture of the clusters, which is returned."""
        from admix import plot
        from admix.reporting.html import write_report
        from admix.reporting.plots.canvas import rendered

        figure = plot.clusters(fitted, rows)
        with atomic_path(self.picture) as draft:
            draft.write_bytes(rendered(figure, "png"))
        write_report(self.report, fitted, summary, rows)
        return figure


def check_out_file(out: str | Path | None, overwrite: bool) -> None:
    if out is not None and Path(out).is_dir():
        raise InputError(f"--out needs a file name, but {out} is a folder. Add one.")
    if out is not None and Path(out).exists() and not overwrite:
        raise InputError(f"{out} exists. Give another --out, or --overwrite to replace it.")


def by_column(rows: list[dict[str, Any]]) -> dict[str, Any]:
    import numpy as np

    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    return {
        name: [cell or "" for cell in cells] if name in _TEXT_COLUMNS else np.array(cells, float)
        for name, cells in columns.items()
    }


def write_table(args: argparse.Namespace, batches: Iterable[dict[str, Any]]) -> None:
    from admix.data.tables import write_csv

    write_csv(sys.stdout if args.out in (None, "-") else args.out, batches)


def assignments(
    fitted: "Fitted",
    data: "Data",
    backend: str = "auto",
    *,
    log_density: bool = False,
    impute: bool = False,
) -> Iterator[dict[str, Any]]:
    """Batches of output columns for this process's rows, in order."""
    from admix.models.regression import Regression

    if (impute or log_density) and not fitted.model.components.is_normalized:
        raise InputError(
            "A clustering gives no density and fills no gaps. Use a model from `admix fit`."
        )
    if impute and fitted.projection is not None:
        raise InputError("A model fitted with --pca cannot impute. Fit without it.")
    scorer, k = fitted.scorer(fitted.read(data.input), backend), fitted.model.n_components
    names = [*(f"probability_{i}" for i in range(k)), "probability_noise"]
    start = 0
    for rows, missing in scorer.chunks(
        max(_CELLS_PER_BATCH // max(k, scorer.source.n_features), 1)
    ):
        columns = {"cluster": scorer.labels(rows, missing)}
        columns.update(zip(names, scorer.memberships(rows, missing).T, strict=False))
        if isinstance(fitted.model.components, Regression):
            columns["prediction"] = scorer.expected_response(rows, missing)
        if log_density:
            columns["log_density"] = scorer.log_density(rows, missing)
        copied: dict[str, Any] = data.table.ids(start, start + len(rows.x))
        if impute:
            filled = scorer.imputed(rows, missing).cpu().numpy()
            copied.update(named_columns(filled, data.table.columns, data.table.levels))
        own = {name: values.cpu().numpy() for name, values in columns.items()}
        # Programs read the first columns by their places, so one that nobody asked for goes last.
        yield own | beside(copied, own) if data.table.identifier else beside(copied, own)
        start += len(rows.x)


def with_row_numbers(batches: Iterable[dict[str, Any]], data: "Data") -> Iterator[dict[str, Any]]:
    """Counted from 1, as a last column, unless another leads back to the rows."""
    import numpy as np

    start, has_ids = 1, bool(data.table.ids(0, 0))
    for batch in batches:
        stop = start + len(batch["cluster"])
        yield batch if has_ids else batch | {"row": np.arange(start, stop)}
        start = stop


def named_columns(x: Any, names: Sequence[str], levels: dict[str, list[str]]) -> dict[str, Any]:
    """Rows as columns, with categories spelled out again."""
    return {
        name: [levels[name][round(code)] for code in values] if name in levels else values
        for name, values in zip(names, x.T, strict=True)
    }


def beside(theirs: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    """The user's columns, then admix's. One of theirs that has the same name gets a suffix."""
    merged = {}
    for name, values in theirs.items():
        while name in ours or name in merged:
            name += "_input"
        merged[name] = values
    return {**merged, **ours}
