"""admix fit: from files to clusters, a saved model and a report."""

import argparse
import json
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Any

from admix.cli import fit_flags, ranks
from admix.cli.fit_flags import add_arguments
from admix.cli.messages import say, shown_warnings
from admix.cli.outputs import RunFolder, assignments
from admix.cli.reading import PICTURED_ROWS, Data, levels_of, read_data
from admix.errors import InputError

if TYPE_CHECKING:
    from admix.data.peers import Peers
    from admix.estimators.base import Estimator
    from admix.estimators.selection import Selection

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> int:
    if fit_flags.is_search(args) and (args.resume or args.split_and_conquer):
        raise InputError("--resume and --split-and-conquer need a single model. Give one -k.")
    if args.workers > 1 and not ranks.is_rank():
        return ranks.launch_workers(args.workers, args.argv)
    with ranks.joined() as peers, shown_warnings(silent=peers.rank > 0) as warned:
        started, folder = time.monotonic(), None
        resume = args.resume or ranks.is_restart()
        if peers.rank == 0:
            folder = RunFolder.claim(args.out, args.data, overwrite=args.overwrite, resume=resume)
            if args.resume and not folder.checkpoint.exists():
                say(f"note: {folder.path} has no checkpoint, so the fit starts from the beginning.")
        folder = peers.gather(folder)[0]
        assert folder is not None
        data = read_data(args, peers, categorical=fit_flags.categorical_columns(args))
        session = _Run(args, data, folder, peers)
        with session.watchers:
            session.fit(resume)
            summary = session.summarize(warned, time.monotonic() - started)
            session.write(summary)
    if peers.rank == 0:
        _show(args, summary, session)
    return 0


class _Run:
    """One fit. Every rank takes part, and rank 0 alone writes."""

    estimator: "Estimator"

    def __init__(
        self, args: argparse.Namespace, data: Data, folder: RunFolder, peers: "Peers"
    ) -> None:
        import torch

        from admix.reporting.tensorboard import TensorBoardLogger

        self.args, self.data, self.folder, self.is_writer = args, data, folder, peers.rank == 0
        self.selection: Selection | None = None
        self.watchers = ExitStack()
        self.stale = folder.events() if args.overwrite and not args.resume else []
        self.rows, labels = data.sample(PICTURED_ROWS)
        if self.is_writer:
            sample = None if args.pca else torch.from_numpy(self.rows)
            self.logger = self.watchers.enter_context(
                TensorBoardLogger(folder.path, sample, labels)
            )

    def fit(self, resume: bool) -> None:
        from admix.estimators.candidates import Candidate, build
        from admix.reporting.progress import ProgressBar

        args = self.args
        arguments = fit_flags.estimator_arguments(args, self.data.table.columns)
        if fit_flags.is_search(args):
            return self._search(arguments)
        (family,), structures = arguments.pop("family"), arguments.pop("covariance_type")
        candidate = Candidate(family, structures and structures[0], args.k[0])
        if args.split_and_conquer:
            return self._split_and_conquer(build(candidate, arguments))
        with ProgressBar() as bar, _pausing_interrupts() as pause:
            arguments.update(
                callbacks=[self.logger, bar, pause] if self.is_writer else [pause],
                checkpoint=self.folder.checkpoint,
                checkpoint_interval=args.checkpoint_interval,
                resume=resume,
            )
            self.estimator = build(candidate, arguments)
            try:
                self.estimator.fit(self.data.input)
            except KeyboardInterrupt:
                if self.is_writer and self.estimator.__sklearn_is_fitted__():
                    self.estimator.save(self.folder.model)
                    say(f"the model so far is in {self.folder.model}; add --resume to continue.")
                raise
        return None

    def _search(self, arguments: dict[str, Any]) -> None:
        from admix.estimators.selection import select
        from admix.reporting.progress import ProgressBar

        with ProgressBar() as bar:
            self.selection = select(
                self.data.input,
                self.args.k,
                criterion=self.args.criterion,
                progress=bar.describe if self.is_writer else None,
                **arguments,
            )
        self.estimator = self.selection.best
        self._log_final_model()

    def _split_and_conquer(self, template: "Estimator") -> None:
        from admix.estimators.gaussian_mixture import GaussianMixture
        from admix.estimators.split_and_conquer import split_and_conquer

        if not isinstance(template, GaussianMixture):
            raise InputError("--split-and-conquer combines Gaussian mixtures. Leave out --family.")
        defaults = GaussianMixture().get_params()
        options = {name: v for name, v in template.get_params().items() if v != defaults[name]}
        self.estimator = split_and_conquer(
            [self.data.input],
            method=self.args.split_and_conquer,
            polish=self.args.polish,
            distributed=self.data.input.source.peers.size > 1,
            **{**options, "n_components": template.n_components},
        )
        self._log_final_model()

    def _log_final_model(self) -> None:
        from admix.solvers.loop import Iteration

        fitted = self.estimator
        if self.is_writer and (total := fitted.log_likelihood_) is not None:
            objective = total / fitted.n_samples_seen_
            self.logger(
                Iteration(max(fitted.n_iter_, 1), objective, {"nll": -total}, fitted.model_)
            )

    def summarize(self, warned: list[str], seconds: float) -> dict[str, Any]:
        from admix.estimators.summary import selection_summary, summarize

        estimator, table = self.estimator, self.data.table
        summary = summarize(
            estimator._fitted,
            self.data.input.source,
            table.label,
            self.data.classes,
            estimator.backend,
        )
        summary.update(
            files=self.args.data, notices=table.notices, warnings=warned, seconds=seconds
        )
        if self.selection is not None:
            summary["selection"] = selection_summary(self.selection)
        if self.args.known:
            numbered = (
                f"{i} is {name}" for i, name in enumerate(levels_of(table, self.args.known))
            )
            summary["notices"] = [*table.notices, f"Cluster {', '.join(numbered)}."]
        return summary

    def write(self, summary: dict[str, Any]) -> None:
        from admix.data.tables import write_csv

        folder, peers = self.folder, self.data.input.source.peers
        batches = ranks.in_input_order(assignments(self.estimator, self.data), peers)
        if not self.is_writer:
            for _ in batches:  # sends this rank's rows to the writer
                pass
            return
        self.estimator.save(folder.model)
        write_csv(folder.assignments, batches)
        folder.write_summary(summary)
        if self.selection is None:
            self.stale.append(folder.selection)
        else:
            table = self.selection.table
            write_csv(folder.selection, [{name: _cells(table[name]) for name in table}])
        if self.estimator.stop_reason_ != "max_iter" or self.selection is not None:
            self.stale.append(folder.checkpoint)
        for file in self.stale:
            file.unlink(missing_ok=True)
        self._draw(summary)

    def _draw(self, summary: dict[str, Any]) -> None:
        from admix import plot
        from admix._files import atomic_path
        from admix.reporting.html import write_report
        from admix.reporting.plots.canvas import rendered

        figure = plot.clusters(self.estimator, self.rows)
        with atomic_path(self.folder.picture) as draft:
            draft.write_bytes(rendered(figure, "png"))
        self.logger.add_figure("clusters", figure)
        write_report(self.folder.report, self.estimator, summary, self.rows)


def _cells(column: Any) -> Any:
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=float("nan"))
    return column.fillna("").astype(str).tolist()


def _show(args: argparse.Namespace, summary: dict[str, Any], session: _Run) -> None:
    from admix.reporting.text import format_summary

    if args.json:
        print(json.dumps(summary))
    else:
        if args.command == "select" and session.selection is not None:
            table = session.selection.table
            print(table.to_string(index=False, na_rep="", float_format="{:.1f}".format), end="\n\n")
        print(format_summary(summary))
    sys.stdout.flush()
    say(f"wrote {session.folder.path}; open {session.folder.report} to see the clusters.")


@contextmanager
def _pausing_interrupts() -> Iterator[Any]:
    """A callback after whose first call Ctrl-C waits for the iteration to end, so none is lost."""
    before = signal.getsignal(signal.SIGINT)
    pending: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if pending:
            raise KeyboardInterrupt
        pending.append(number)

    def pause(_: object) -> None:
        if pending:
            raise KeyboardInterrupt
        if is_ours and signal.getsignal(signal.SIGINT) is not note:
            signal.signal(signal.SIGINT, note)

    is_ours = (
        threading.current_thread() is threading.main_thread()
        and before is signal.default_int_handler
    )
    try:
        yield pause
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, before)
