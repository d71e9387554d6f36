"""admix sample: random rows from a saved model."""

import argparse
from collections.abc import Iterator
from typing import Any

from admix.cli import flags, outputs
from admix.cli.plugins import open_model

_CELLS_PER_BATCH = 2**20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_saved_model(parser)
    parser.add_argument(
        "-n", "--n-samples", type=flags.positive, default=100, metavar="N", help="default: 100"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    flags.add_out_file(parser)


def run(args: argparse.Namespace) -> None:
    outputs.check_out_file(args.out, args.overwrite)
    import numpy as np

    from admix.fitting.arguments import seed_from

    fitted = open_model(args.saved, args.model)
    schema, rng = fitted.schema, np.random.default_rng(seed_from(args.seed))
    size = max(_CELLS_PER_BATCH // schema.n_features, 1)

    def batches() -> Iterator[dict[str, Any]]:
        for start in range(0, args.n_samples, size):
            x, component = fitted.model.sample(
                min(size, args.n_samples - start), seed=seed_from(rng)
            )
            columns = outputs.named_columns(
                fitted.unprojected(x).numpy(), schema.names, schema.levels
            )
            yield outputs.beside(columns, {"cluster": component.numpy()})

    outputs.write_table(args, batches())
