"""Read files into a table."""

import os
from collections.abc import Sequence

from admix.data.tables.options import ReadOptions
from admix.data.tables.table import Table
from admix.errors import InputError

_DEFAULTS = ReadOptions()


def read_table(paths: Sequence[str | os.PathLike[str]], options: ReadOptions = _DEFAULTS) -> Table:
    """Read files of any format in docs/input-files.md as one table. "-" is standard input.

    Files are matched by column name. Each is parsed once, and a large table is kept in an
    unlinked file under TMPDIR, so memory use does not grow with the number of rows.
    """
    # These bring in pyarrow.
    from admix.data.tables.collect import Collector
    from admix.data.tables.opening import open_source
    from admix.data.tables.roles import ColumnRoles

    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not paths:
        raise InputError("No input file was given.")
    if paths.count("-") > 1:
        raise InputError("Standard input ('-') can be read only once.")
    collector = None
    without_rows = []
    for index, path in enumerate(paths, 1):
        with open_source(path, options) as source:
            # Only a file with rows can show which columns are numeric.
            if collector is None and not source.has_rows and index < len(paths):
                without_rows.append(source)
                continue
            collector = collector or Collector(ColumnRoles(source, options))
            collector.read(source)
    assert collector is not None
    for source in without_rows:
        collector.plan.locate_columns(source)
    return collector.finish()
