"""The flags of `admix fit` and `admix select`, and the arguments that they stand for."""

import argparse
from typing import TYPE_CHECKING, Any

from admix.cli import analyses, flags, plugins
from admix.errors import InputError

if TYPE_CHECKING:
    from admix.data.tables import Table

_SOLVERS = ["auto", "em", "truncated", "minibatch", "adam", "lbfgs", "sia", "sia-hd"]
_STARTS = ["auto", "kmeans", "k-means++", "random", "random_from_data", "random_labels"]
_PASSED_ON = [
    "solver",
    "temperature",
    "regularizer",
    "batch_size",
    "learning_rate",
    "tol",
    "stopping",
    "max_iter",
    "n_init",
    "init_params",
    "burn_in",
    "reg_covar",
    "freeze",
    "noise",
    "pca",
    "backend",
    "device",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA... [-k K] [--label COLUMN] [--out DIR] [options]"
    flags.add_data(parser)
    listed: dict[str, Any] = {"type": flags.names, "action": "extend"}
    settings: dict[str, Any] = {"type": flags.setting, "action": "append", "metavar": "NAME=VALUE"}

    add = parser.add_argument_group("model").add_argument
    add(
        "-k",
        "--n-components",
        dest="k",
        type=flags.counts,
        metavar="K",
        help="the number of clusters, or a range such as 2-6 (default: choose)",
    )
    add(
        "--family",
        **listed,
        help="gaussian (default), bayesian-gaussian, t, skew-normal, skew-t, factor, poisson, "
        "exponential, gamma, bernoulli, binomial, categorical, multinomial, rayleigh, log-normal, "
        "or one that --model or models/NAME.py registers; several are compared",
    )
    add("--family-param", **settings, help="an option of the family, such as q=2")
    add(
        "--group",
        action="append",
        metavar="FAMILY:COLUMNS",
        help="give some columns a family of their own; the rest get --family",
    )
    add("--model", metavar="FILE.py", help="use the family that this file defines")
    add(
        "--covariance-type",
        "--covariance",
        **listed,
        metavar="TYPE",
        help="full, tied, diag, spherical, mclust's EII to VVV, or auto to compare all "
        "(default: full with one -k, otherwise auto)",
    )
    add(
        "--criterion",
        choices=["auto", "bic", "aic", "icl", "mpkl"],
        default="auto",
        help="how candidates are compared (default: BIC, with near-ties settled by ICL)",
    )
    add("--reg-covar", type=float, metavar="X", help="add this to every variance")
    add("--noise", action="store_true", help="add a uniform component; its rows get cluster -1")
    add("--freeze", **listed, metavar="GROUPS", help="parameters to leave as they start")
    add("--pca", type=flags.positive, metavar="N", help="fit on N principal components")

    add = flags.add_columns(parser).add_argument
    add("--known", metavar="COLUMN", help="classes known for some rows, which the fit respects")

    add = parser.add_argument_group("fitting").add_argument
    add("--solver", choices=_SOLVERS, help="default: EM where the loss allows it, otherwise Adam")
    add("--solver-param", **settings, help="an option of the solver, such as optimizer=rmsprop")
    add(
        "--loss",
        action="append",
        metavar="NAME[:FACTOR]",
        help="nll, rot, chen-tan, klf, klb, det, det-literal or FILE.py; repeat to add terms",
    )
    add(
        "--temperature",
        type=flags.temperatures,
        metavar="T",
        help="0 is hard, 1 the likelihood; START:END:STEPS anneals",
    )
    add(
        "--regularizer", choices=["entropy", "quadratic"], help="quadratic gives sparse memberships"
    )
    add("--batch-size", type=flags.positive, metavar="N", help="rows per mini-batch")
    add("--learning-rate", "--lr", type=float, metavar="X", help="in standardised units")
    add(
        "--tol", type=float, metavar="X", help="stop at this change per row; turns acceleration off"
    )
    add("--stopping", choices=["auto", "tolerance", "aitken"], help="the stopping rule")
    add("--max-iter", type=int, metavar="N", help="the most iterations, or epochs with batches")
    add("--init-params", "--init", choices=_STARTS, help="how to start (default: a portfolio)")
    add("--n-init", type=flags.positive, metavar="N", help="the number of starts")
    add("--burn-in", type=flags.positive, metavar="N", help="compare the starts after N iterations")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")

    analyses.add_arguments(parser)

    add = parser.add_argument_group("machines").add_argument
    add(
        "--backend",
        choices=["auto", "native", "tensor"],
        help="the fused CPU kernel, or tensor ops",
    )
    add("--device", help="such as cuda (default: cpu)")
    add("--workers", type=flags.positive, default=1, metavar="N", help="processes on this machine")
    add(
        "--split-and-conquer",
        choices=["gmr", "median", "kla", "coreset"],
        help="fit each file alone, or with several ranks each one's rows, then combine the fits",
    )
    add("--polish", type=int, default=0, metavar="N", help="EM rounds on all rows after that")

    add = flags.add_run_folder(parser).add_argument
    add("--resume", action="store_true", help="continue from the run's checkpoint")
    add("--checkpoint-interval", type=float, default=30.0, metavar="SECONDS", help="default: 30")

    flags.add_reading(parser).add_argument(
        "--image-size", type=flags.positive, metavar="N", help="crop and scale images to N x N"
    )


def is_search(args: argparse.Namespace) -> bool:
    """Whether the flags leave something to choose."""
    structures = args.covariance_type or []
    several = any(len(given or []) > 1 for given in (args.k, args.family, structures))
    return args.command == "select" or args.k is None or several or "auto" in structures


def groups(args: argparse.Namespace) -> list[tuple[str, list[str]]]:
    """The families that --group and --categorical give to named columns."""
    apart = [*args.covariates, *args.three_step, *args.outcomes]
    coded = [] if args.response else [name for name in args.categorical if name not in apart]
    found = [("categorical", coded)] if coded else []
    for given in args.group or []:
        family, _, columns = given.partition(":")
        if not flags.names(columns):
            raise InputError(
                f"--group {given!r} names no columns. Write it like poisson:visits,calls."
            )
        found.append((family, flags.names(columns)))
    return found


def families_named(args: argparse.Namespace) -> list[Any]:
    """The families to fit, as names or classes, after running any files that define them."""
    if args.response:
        from admix.models.regression import regression_for

        if args.group or args.model or len(args.family or []) > 1:
            raise InputError("With --response, give one --family: gaussian, poisson or binomial.")
        return [regression_for((args.family or ["gaussian"])[0]).name]
    names = [*(args.family or []), *(family for family, _ in groups(args))]
    if args.model and not (args.family or args.group):
        return [plugins.family_in(args.model)]
    plugins.find_families(names, args.model)
    return args.family or ["gaussian"]


def categorical_columns(args: argparse.Namespace, families: list[Any]) -> list[str]:
    from admix.models.registry import family_class

    if (
        len(families) == 1
        and not args.group
        and (coded := family_class(families[0]).coded_columns({}))
    ):
        return [*coded, *args.categorical]
    return args.categorical + [
        name
        for family, columns in groups(args)
        if family_class(family).coded_columns({})
        for name in columns
    ]


def fit_arguments(args: argparse.Namespace, families: list[Any], table: "Table") -> dict[str, Any]:
    """Arguments in `admix.select`'s form: family and covariance_type are lists."""
    arguments = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    if len(args.temperature or []) == 1:
        arguments["temperature"] = args.temperature[0]
    if args.solver_param:
        arguments["solver_params"] = dict(args.solver_param)
    if args.loss:
        arguments["loss"] = plugins.build_loss(args.loss)
    options = dict(args.family_param or [])
    structures = [name for name in args.covariance_type or [] if name != "auto"]
    columns = table.columns
    if args.response:
        from admix.data.inputs import Schema
        from admix.models.regression import regression_for

        schema = Schema(len(columns), columns, table.levels)
        options |= regression_for(families[0]).options_for(schema, table.positions(args.response))
    if groups(args):
        if len(families) > 1 or len(structures) > 1 or not isinstance(families[0], str):
            raise InputError("With --group or --categorical, give one named --family for the rest.")
        if structures:
            options["covariance_type"] = structures.pop()
        if "reg_covar" in arguments:
            options["reg_covar"] = arguments.pop("reg_covar")
        families, options = ["product"], {"groups": _product(args, columns, families[0], options)}
    return {
        **arguments,
        "family": families,
        "family_params": options,
        "covariance_type": structures or None,
        "random_state": args.seed,
    }


def _product(
    args: argparse.Namespace, columns: list[str], rest_family: str, options: dict[str, Any]
) -> list[dict[str, Any]]:
    loose = {" ".join(name.lower().split()): name for name in columns}
    named = [
        (
            family,
            [
                name if name in columns else loose.get(" ".join(name.lower().split()), name)
                for name in given
            ],
        )
        for family, given in groups(args)
    ]
    found: list[dict[str, Any]] = [{"family": family, "columns": given} for family, given in named]
    rest = [name for name in columns if not any(name in given for _, given in named)]
    if rest:
        found.append(
            {
                "family": "gaussian" if rest_family == "product" else rest_family,
                "columns": rest,
                "params": options,
            }
        )
    return found
