"""The inference that `admix fit` does after a fit: its flags, and their results."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from admix.cli import flags
from admix.errors import FitError, InputError

if TYPE_CHECKING:
    from admix.cli.reading import Data
    from admix.data.inputs import Input
    from admix.fitting import FitSpec, Fitted


_TEST_DRAWS, _ERROR_DRAWS = 99, 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("inference").add_argument
    columns: dict[str, Any] = {
        "type": flags.names,
        "action": "extend",
        "default": [],
        "metavar": "COLUMNS",
    }
    add("--covariates", **columns, help="let the weights depend on these, by a multinomial logit")
    add("--response", **columns, help="fit regressions of this on the rest; --family is its own")
    add(
        "--standard-errors",
        nargs="?",
        const="information",
        choices=["information", "sandwich", "outer-product", "bootstrap"],
        help="add errors and 95%% intervals (default method: information)",
    )
    add("--test-k", action="store_true", help="test K against K - 1, by the parametric bootstrap")
    add(
        "--fit-table",
        type=flags.counts,
        metavar="K",
        help="tabulate the fit for a range, as in 1-6",
    )
    add("--three-step", **columns, help="relate the fitted classes to these covariates")
    add("--outcomes", **columns, help="and to these distal outcomes")
    add(
        "--correction",
        choices=["auto", "bch", "ml", "none"],
        default="auto",
        help="for those two (default: ML for covariates, BCH for outcomes)",
    )
    add(
        "--bootstrap",
        type=flags.positive,
        metavar="N",
        help=f"the draws (default: {_TEST_DRAWS} for the test, {_ERROR_DRAWS} for errors)",
    )


class Analyses:
    """`found` goes into the summary. One that fails does not stop the others, nor lose the fit."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.found: dict[str, Any] = {}
        self.failures: list[str] = []

    def run(self, fitted: "Fitted", data: "Data", spec: "FitSpec") -> None:
        from admix.fitting import read

        args = self.args
        steps: list[tuple[Any, str, Callable[[], None]]] = [
            (args.fit_table, "--fit-table", lambda: self._fit_table(rows, spec)),
            (args.test_k and not args.fit_table, "--test-k", lambda: self._test(rows, spec)),
            (args.standard_errors, "--standard-errors", lambda: self._errors(fitted, rows, spec)),
            (
                args.three_step or args.outcomes,
                "--three-step",
                lambda: self._three_step(fitted, data, rows),
            ),
        ]
        if not any(is_asked for is_asked, _, _ in steps):
            return
        rows = read(data.input, spec)
        for is_asked, flag, step in steps:
            try:
                if is_asked:
                    step()
            except (FitError, InputError) as error:
                self.failures.append(f"{flag}: {error}")

    def _fit_table(self, rows: "Input", spec: "FitSpec") -> None:
        from admix.inference.fit_table import fit_table

        args = self.args
        draws = (args.bootstrap or _TEST_DRAWS) * args.test_k
        table = fit_table(rows, spec, args.fit_table, draws, args.seed)
        self.found["fit_table"] = table.to_dict("records")

    def _test(self, rows: "Input", spec: "FitSpec") -> None:
        from admix.inference.likelihood_ratio import likelihood_ratio_test

        test = likelihood_ratio_test(rows, spec, self.args.bootstrap or _TEST_DRAWS, self.args.seed)
        figures = {name: getattr(test, name) for name in ("n_components", "statistic", "p_value")}
        self.found["test"] = figures | {"n_bootstrap": len(test.null_statistics)}

    def _errors(self, fitted: "Fitted", rows: "Input", spec: "FitSpec") -> None:
        from admix.inference.classification import classification
        from admix.inference.errors import standard_errors

        args, draws = self.args, self.args.bootstrap or _ERROR_DRAWS
        table = standard_errors(
            fitted,
            rows,
            spec,
            method=args.standard_errors,
            n_bootstrap=draws,
            random_state=args.seed,
        )
        self.found.update(estimates=table.to_dict("records"), method=args.standard_errors)
        if (k := fitted.model.n_components) > 1:
            table = classification(fitted, rows.source).table(k)
            self.found["classification"] = table.to_numpy().tolist()

    def _three_step(self, fitted: "Fitted", data: "Data", rows: "Input") -> None:
        from admix.inference.three_step import three_step

        assert data.extra is not None
        args = self.args
        covariates, outcomes = (
            data.extra[own] if own else None for own in (args.three_step, args.outcomes)
        )
        table = three_step(fitted, rows.source, covariates, outcomes, args.correction)
        self.found["three_step"] = table.to_dict("records")
