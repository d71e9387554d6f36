"""admix predict: a cluster and its probabilities for each row."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from admix.cli import flags, outputs
from admix.cli.messages import shown_warnings
from admix.cli.plugins import open_model
from admix.cli.reading import Data, read_data
from admix.errors import InputError

if TYPE_CHECKING:
    from admix.fitting import Fitted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_saved_model(parser)
    parser.add_argument("data", nargs="+", metavar="DATA", help="files with the model's columns")
    flags.add_out_file(parser)
    flags.add_ids(parser)
    parser.add_argument("--log-density", action="store_true", help="add each row's log density")
    parser.add_argument("--impute", action="store_true", help="add the columns, with gaps filled")
    parser.add_argument(
        "--drop",
        type=flags.names,
        action="extend",
        default=[],
        metavar="COLUMNS",
        help="leave these out, if the model has no column names",
    )
    flags.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    outputs.check_out_file(args.out, args.overwrite)
    with shown_warnings():
        fitted = open_model(args.saved, args.model)
        data = _read(args, fitted)
        if data.table.n_rows == 0:
            raise InputError("The data has 0 rows. Check that the input holds more than a header.")
        batches = outputs.assignments(
            fitted, data, log_density=args.log_density, impute=args.impute
        )
        outputs.write_table(args, batches)


def _read(args: argparse.Namespace, fitted: "Fitted") -> Data:
    """A regression's response may be absent, and then counts as missing."""
    from admix.data.inputs import Input
    from admix.data.responses import with_response
    from admix.data.tables.names import AbsentColumns
    from admix.models.regression import Regression

    family, schema = fitted.model.components, fitted.schema
    try:
        return read_data(args, expected=schema)
    except AbsentColumns:
        if not isinstance(family, Regression) or "-" in args.data:
            raise
    data = read_data(args, expected=replace(schema.among(family.predictors), design=schema.design))
    source = with_response(data.input, None, schema.among(family.response)).source
    source = source.with_columns(family.column_order).replace(
        covariates=data.input.source.covariates
    )
    return data._replace(input=Input(source, schema))
