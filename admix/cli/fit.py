"""admix fit: from files to clusters, a saved model and a report."""

import argparse
import json
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from admix.cli import fit_flags, ranks
from admix.cli.analyses import Analyses
from admix.cli.fit_flags import add_arguments
from admix.cli.interrupts import pausing_interrupts
from admix.cli.messages import say, shown_warnings
from admix.cli.outputs import RunFolder, assignments, by_column, with_row_numbers
from admix.cli.reading import PICTURED_ROWS, Data, levels_of, read_data
from admix.errors import AdmixWarning, InputError

if TYPE_CHECKING:
    from admix.data.inputs import Input
    from admix.data.peers import Peers
    from admix.fitting import FitSpec, Fitted
    from admix.fitting.selection import Choice

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> int:
    if fit_flags.is_search(args) and (args.resume or args.split_and_conquer):
        raise InputError("--resume and --split-and-conquer need a single model. Give one -k.")
    if args.workers > 1 and not ranks.is_rank():
        return ranks.launch_workers(args.workers, args.argv)
    with ranks.joined() as peers, shown_warnings(silent=peers.rank > 0) as warned:
        started, folder = time.monotonic(), None
        job = ranks.job_name()
        if peers.rank == 0:
            folder = RunFolder.claim(
                args.out, args.data, overwrite=args.overwrite, resume=args.resume, job=job
            )
            if args.resume and not folder.checkpoint.exists():
                say(f"note: {folder.path} has no checkpoint, so the fit starts from the beginning.")
        folder = peers.first(folder)
        assert folder is not None
        families = fit_flags.families_named(args)
        coded, extra = (
            fit_flags.categorical_columns(args, families),
            [*args.three_step, *args.outcomes],
        )
        data = read_data(args, peers, categorical=coded, extra=extra)
        resume = peers.first(peers.rank == 0 and folder.begin(job, resume=args.resume))
        session = _Run(args, data, folder, peers)
        with session.watchers:
            session.fit(families, resume)
            session.analyse()
            summary = session.summarize(warned, time.monotonic() - started)
            session.write(summary)
    if peers.rank == 0:
        _show(args, summary, session)
    if session.is_cut_short:
        raise KeyboardInterrupt
    if failures := session.analyses.failures:
        raise InputError(f"The fit is saved, but not all that was asked for. {' '.join(failures)}")
    return 0


class _Run:
    """One fit. Every rank takes part, and rank 0 alone writes."""

    spec: "FitSpec"
    fitted: "Fitted"
    is_cut_short = False

    def __init__(
        self, args: argparse.Namespace, data: Data, folder: RunFolder, peers: "Peers"
    ) -> None:
        import torch

        from admix.reporting.tensorboard import TensorBoardLogger

        self.args, self.data, self.folder, self.is_writer = args, data, folder, peers.rank == 0
        self.choice: Choice | None = None
        self.watchers, self.analyses = ExitStack(), Analyses(args)
        self.stale = folder.events() if args.overwrite and not args.resume else []
        self.rows, labels = data.sample(PICTURED_ROWS)
        if self.is_writer:
            sample = None if args.pca else torch.from_numpy(self.rows)
            self.logger = self.watchers.enter_context(
                TensorBoardLogger(folder.path, sample, labels)
            )

    def fit(self, families: list[Any], resume: bool) -> None:
        from admix import fitting
        from admix.fitting.candidates import Candidate
        from admix.fitting.diagnosis import convergence_notes

        args = self.args
        arguments = fit_flags.fit_arguments(args, families, self.data.table)
        families, structures = arguments.pop("family"), arguments.pop("covariance_type")
        self.spec = fitting.FitSpec.of(**arguments)
        data = fitting.read(self.data.input, self.spec.replace(family=families[0]))
        if fit_flags.is_search(args):
            self._search(data, families, structures)
        else:
            self.spec = Candidate(families[0], structures and structures[0], args.k[0]).spec(
                self.spec
            )
            if args.split_and_conquer:
                return self._split_and_conquer()
            self._fit_one(data, resume)
        record, more = self.fitted.record, self.choice.warnings if self.choice else []
        for message in [*record.warnings, *convergence_notes(record, args.batch_size), *more]:
            warnings.warn(message, AdmixWarning, stacklevel=1)
        return None

    def _fit_one(self, data: "Input", resume: bool) -> None:
        from admix import fitting
        from admix.reporting.progress import ProgressBar

        with ProgressBar() as bar, pausing_interrupts() as pause:
            self.spec = self.spec.replace(
                callbacks=[self.logger, bar, pause] if self.is_writer else [pause],
                checkpoint=self.folder.checkpoint,
                checkpoint_interval=self.args.checkpoint_interval,
                resume=resume,
            )
            try:
                self.fitted = fitting.fit(data, self.spec)
            except fitting.Interrupted as interruption:
                if self.is_writer:
                    self.fitted = interruption.fitted
                    self._save()
                    say(f"the model so far is in {self.folder.model}; add --resume to continue.")
                raise

    def _search(self, data: "Input", families: list[Any], structures: list[str] | None) -> None:
        from admix.fitting.selection import INTERRUPTED, choose
        from admix.reporting.progress import SearchProgress
        from admix.solvers.starts.climb import replay

        args = self.args
        with SearchProgress() as bar:
            progress = bar.watch if self.is_writer else None
            self.choice = choose(
                data, self.spec, args.k, families, structures, args.criterion, progress
            )
        self.fitted, self.spec = self.choice.fitted, self.choice.spec
        self.is_cut_short = INTERRUPTED in self.choice.warnings
        if self.is_writer and not self.is_cut_short:
            self.logger.add_candidates(self.choice.rows, self.choice.criterion)
            watched = self.spec.replace(callbacks=[self.logger]).settings()
            replay(self.choice.climb, self.fitted.model.ungated(), watched)
        self._log_final_model()

    def _split_and_conquer(self) -> None:
        from admix.fitting.split_and_conquer import Recipe

        estimator, options = self.spec.as_estimator()
        if estimator != "GaussianMixture":
            raise InputError("--split-and-conquer combines Gaussian mixtures. Leave out --family.")
        args, data = self.args, self.data.input
        recipe = Recipe(options.pop("n_components"), args.split_and_conquer, options=options)
        is_shared = data.source.peers.size > 1
        shards = [data] if is_shared else _by_file(self.data)
        if len(shards) == 1 and not is_shared:
            message = "One file is one shard, so nothing was split. Give several, or --workers."
            warnings.warn(message, AdmixWarning, stacklevel=1)
        self.fitted = recipe.run(shards, None, args.polish, is_shared, args.seed)
        self.spec = recipe.spec()
        self._log_final_model()

    def analyse(self) -> None:
        """Ctrl-C ends the analyses, and keeps the fit and those that are done."""
        try:
            if not self.is_cut_short:
                self.analyses.run(self.fitted, self.data, self.spec)
        except KeyboardInterrupt:
            self.is_cut_short = True

    def _log_final_model(self) -> None:
        from admix.solvers.loop import Iteration

        model, record = self.fitted.model, self.fitted.record
        if self.is_writer and (total := record.log_likelihood) is not None:
            number = max(len(record.history), 1)
            self.logger(Iteration(number, total / record.n_samples, {"nll": -total}, model))

    def _save(self) -> None:
        from admix.fitting.model_files import Saved, save

        name, arguments = self.spec.as_estimator()
        if self.args.response:
            family = self.spec.kind.name.removesuffix("-regression")
            own = {"n_components": self.spec.k, "family": family, "random_state": self.args.seed}
            name, arguments = "MixtureRegressor", own
        save(self.folder.model, Saved(self.fitted, name, arguments))

    def summarize(self, warned: list[str], seconds: float) -> dict[str, Any]:
        from admix.fitting.summary import plain, selection_summary, summarize

        data, table = self.data, self.data.table
        summary = summarize(
            self.fitted, data.input.source, table.label, data.classes, self.spec.backend
        )
        summary.update(
            files=self.args.data, notices=table.notices, warnings=warned, seconds=seconds
        )
        if (choice := self.choice) is not None:
            summary["selection"] = selection_summary(choice.rows, choice.criterion, choice.reason)
        if self.analyses.found:
            summary["inference"] = plain(self.analyses.found)
        if self.args.known:
            numbered = (
                f"{i} is {name}" for i, name in enumerate(levels_of(table, self.args.known))
            )
            summary["notices"] = [*table.notices, f"Cluster {', '.join(numbered)}."]
        return summary

    def write(self, summary: dict[str, Any]) -> None:
        from admix.data.tables import write_csv

        folder, peers = self.folder, self.data.input.source.peers
        batches = ranks.in_input_order(
            assignments(self.fitted, self.data, self.spec.backend), peers
        )
        if not self.is_writer:
            for _ in batches:  # sends this rank's rows to the writer
                pass
            return
        self._save()
        write_csv(folder.assignments, with_row_numbers(batches, self.data))
        folder.write_summary(summary)
        searched = {"selection": self.choice.rows} if self.choice else {}
        folder.write_tables(searched | summary.get("inference", {}))
        if self.fitted.record.reason != "max_iter" or self.choice is not None:
            self.stale.append(folder.checkpoint)
        for file in self.stale:
            file.unlink(missing_ok=True)
        self._draw(summary)
        folder.job_mark.unlink(missing_ok=True)

    def _draw(self, summary: dict[str, Any]) -> None:
        self.logger.add_figure(
            "clusters", self.folder.write_pictures(self.fitted, summary, self.rows)
        )


def _by_file(data: Data) -> list["Input"]:
    source, starts = data.input.source, data.table.file_starts
    bounds = pairwise(dict.fromkeys([0, *starts, source.n_rows]))
    return [replace(data.input, source=source.between(start, stop)) for start, stop in bounds]


def _show(args: argparse.Namespace, summary: dict[str, Any], session: _Run) -> None:
    from admix.reporting.text import format_summary

    if args.json:
        print(json.dumps(summary))
    else:
        if args.command == "select" and session.choice is not None:
            import pandas as pd

            table = pd.DataFrame(by_column(session.choice.rows))
            for name in "n_components", "n_parameters":
                table[name] = ["" if pd.isna(count) else int(count) for count in table[name]]
            print(table.to_string(index=False, na_rep="", float_format="{:.1f}".format), end="\n\n")
        print(format_summary(summary))
    sys.stdout.flush()
    say(f"wrote {session.folder.path}; open {session.folder.report} to see the clusters.")
