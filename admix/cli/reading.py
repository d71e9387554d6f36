"""The DATA arguments, read as the flags say."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from admix.cli import ranks
from admix.cli.messages import say
from admix.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from admix.data.inputs import Input, Schema
    from admix.data.peers import Peers
    from admix.data.tables import Table

PICTURED_ROWS = 4000


class Data(NamedTuple):
    table: "Table"
    input: "Input"
    classes: list[str] | None  # what `table.label` indexes
    extra: "pd.DataFrame | None" = None  # covariates and outcomes

    def sample(self, size: int) -> tuple["np.ndarray", "np.ndarray | None"]:
        """Random rows from all ranks, and their labels."""
        import numpy as np
        import torch

        from admix.data.sampling import draw

        source, label = self.input.source, self.table.label
        labelled = source.replace(
            known=None if label is None else torch.from_numpy(np.array(label))
        )
        size = min(size, max(2**23 // source.n_features, 100))
        rows = draw(labelled, size, np.random.default_rng(0))
        return rows.x.numpy(), None if rows.known is None else rows.known.numpy()


def read_data(
    args: argparse.Namespace,
    peers: "Peers | None" = None,
    *,
    expected: "Schema | None" = None,
    categorical: Sequence[str] = (),
    extra: Sequence[str] = (),
) -> Data:
    """Read this rank's share, for a new fit or else for a model that `expected` describes.

    The `extra` columns and any covariates are set apart, unless they are also named as features.
    """
    from admix.data.covariates import with_covariates
    from admix.data.images import is_image_source, read_images
    from admix.data.inputs import agreed, from_table
    from admix.data.peers import Peers
    from admix.data.tables import ReadOptions

    peers, shape = peers or Peers(), None
    design = None if expected is None else expected.design
    covariates = getattr(args, "covariates", []) if design is None else design.columns
    response, staying = getattr(args, "response", []), []
    extra = list(dict.fromkeys([*covariates, *extra, *response]))
    if any(map(is_image_source, args.data)):
        if len(args.data) > 1 or peers.size > 1:
            raise InputError(
                "Images come from one folder or data set, in one process. Give just that."
            )
        wanted = expected.image_shape if expected else None
        table, shape = read_images(
            args.data[0], image_size=getattr(args, "image_size", None), shape=wanted
        )
        label = "label"
    else:
        flagged = {field.name for field in dataclasses.fields(ReadOptions)} & set(vars(args))
        options: dict[str, Any] = {name: getattr(args, name) for name in flagged}
        options.update(categorical=categorical, extra=extra)
        options.setdefault("find_categories", bool(response))
        if expected is not None:
            coded = [*expected.levels, *(design.levels if design else ())]
            options.update(categorical=coded, levels=expected.levels)
            options["columns"] = expected.columns or options.get("columns")
        staying = [*(options.get("columns") or ()), *response]
        table, label = (
            ranks.read_share(args.data, ReadOptions(**options), peers),
            options.get("label") or "",
        )
    if peers.rank == 0:
        for notice in table.notices:
            say(f"note: {notice}")
    table, apart = table.set_apart(extra, staying) if extra else (table, None)
    data = from_table(table, image_shape=shape, peers=peers)
    if apart is not None and covariates:
        data = with_covariates(data, apart[covariates], design)
    data = dataclasses.replace(data, source=agreed(data.source, data.schema))
    return Data(table, data, None if table.label is None else levels_of(table, label), apart)


def levels_of(table: "Table", column: str) -> list[str]:
    """A column's levels, under its name in the file, which a flag may spell in another case."""
    loose = {" ".join(name.lower().split()): found for name, found in table.levels.items()}
    return table.levels.get(column) or loose.get(" ".join(column.lower().split()), [])
