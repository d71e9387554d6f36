import pytest

from admix.data import spool
from admix.data.tables import ReadOptions, encoding, layout, read_table


@pytest.fixture
def read(tmp_path):
    """Read texts or bytes as the files data.csv, data2.csv ..."""

    def read(*contents, **options):
        paths = [tmp_path / f"data{i + 1 if i else ''}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(paths, ReadOptions(**options))

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a few hundred rows behave like a huge file: many blocks, threads, a spool on disk."""
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 257)
    monkeypatch.setattr(encoding, "_LINES_WANTED", 8)
    monkeypatch.setattr(layout, "_SAMPLE_ROWS", 20)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 300)
    monkeypatch.setattr("pyarrow.cpu_count", lambda: 3)
