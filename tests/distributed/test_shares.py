"""Sharing files out, with threads for ranks. `test_torchrun.py` does it with processes."""

import gzip
import os
import pickle
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from admix.cli.ranks import in_input_order, read_share
from admix.data.peers import Peers
from admix.data.source import Source
from admix.data.tables import ReadOptions, read_table
from admix.errors import InputError

PLAIN = ReadOptions()


class Thread(Peers):
    def __init__(self, rank, board, barrier, inboxes):
        self.rank, self.size = rank, len(board)
        self.board, self.barrier, self.inboxes = board, barrier, inboxes

    def gather(self, value):
        self.board[self.rank] = pickle.dumps(value)
        self.barrier.wait()
        values = [pickle.loads(entry) for entry in self.board]
        self.barrier.wait()
        return values

    def send(self, value, rank):
        self.inboxes[self.rank].put(value, timeout=20)

    def receive(self, rank):
        return self.inboxes[rank].get(timeout=20)


def shared_out(paths_by_rank, options=PLAIN):
    """Each rank's table, and all rows as rank 0 would write them."""
    size = len(paths_by_rank)
    common = [None] * size, threading.Barrier(size), [queue.Queue(1) for _ in range(size)]

    def work(rank):
        peers = Thread(rank, *common)
        try:
            table = read_share(paths_by_rank[rank], options, peers)
        except BaseException:
            peers.barrier.abort()
            raise
        step = max(table.n_rows // 3, 1)
        batches = (lines(table, start, start + step) for start in range(0, table.n_rows, step))
        return table, [pd.DataFrame(batch) for batch in in_input_order(batches, peers)]

    with ThreadPoolExecutor(size) as pool:
        futures = [pool.submit(work, rank) for rank in range(size)]
    for error in (future.exception() for future in futures):
        if error and not isinstance(error, threading.BrokenBarrierError):
            raise error
    tables, outputs = zip(*(future.result() for future in futures), strict=True)
    assert not any(outputs[1:])
    return tables, pd.concat(outputs[0], ignore_index=True)


def lines(table, start, stop):
    columns = dict(zip(table.columns, np.concatenate(table.blocks)[start:stop].T, strict=True))
    roles = {"label": table.label, "weights": table.weights}
    columns |= {name: values[start:stop] for name, values in roles.items() if values is not None}
    return columns | table.ids(start, stop)


def check(paths_by_rank, options=PLAIN, whole=None):
    tables, output = shared_out(paths_by_rank, options)
    alone = read_table(whole or paths_by_rank[0], options)
    pd.testing.assert_frame_equal(output, pd.DataFrame(lines(alone, 0, alone.n_rows)))
    for table in tables:
        assert (table.columns, table.levels) == (alone.columns, alone.levels)
        assert Source(table.blocks).dtype == Source(alone.blocks).dtype
    return tables


def frame(n, seed=0, **more):
    x = np.random.default_rng(seed).normal(size=(n, 2))
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], **more})


def saved(path, data):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, np.asarray(data))
    elif path.suffix == ".parquet":
        data.to_parquet(path)
    else:
        data.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("name", ["x.csv", "x.csv.gz", "x.parquet", "x.npy"])
def test_one_file_is_split_by_rows(tmp_path, name):
    path = saved(tmp_path / name, frame(100))
    tables = check([[path]] * 3)
    assert [table.n_rows for table in tables] == [33, 33, 34]
    assert tables[2].locate(0) == read_table([path]).locate(66)


@pytest.mark.parametrize("name", ["x.csv", "x.parquet"])
def test_a_last_row_sums_up_the_parts_of_all_ranks(tmp_path, name):
    rows = frame(100) + 10
    tables = check([[saved(tmp_path / name, pd.concat([rows, rows.sum().to_frame().T]))]] * 3)
    assert sum(table.n_rows for table in tables) == 100


def test_a_file_of_many_chunks_with_quoted_line_breaks(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("a,note\n" + "".join(f'{i / 7},"{"x" * 400}\n{i}"\n' for i in range(12_000)))
    tables = check([[path]] * 3, ReadOptions(id=["note"]))
    assert min(table.n_rows for table in tables) > 2_000


def test_files_are_dealt_whole_by_size_and_come_back_in_order(tmp_path):
    sizes = [10, 300, 0, 200, 90]
    paths = [saved(tmp_path / f"{i}.csv", frame(n, i)) for i, n in enumerate(sizes)]
    assert sorted(table.n_rows for table in check([paths] * 2)) == [300, 300]


def test_private_files_shared_files_and_unmatched_patterns(tmp_path):
    first, second = (saved(tmp_path / f"host{i}" / "part.csv", frame(20, i)) for i in (0, 1))
    both = saved(tmp_path / "both.csv", frame(10, 2))
    paths = [[first, both], [second, both], [tmp_path / "host*" / "*.csv"]]
    tables = check(paths, whole=[first, both, second])
    assert [table.n_rows for table in tables] == [25, 25, 0]


def test_a_copy_is_read_once_but_a_file_named_twice_is_read_twice(tmp_path):
    original, copy = (saved(tmp_path / f"host{i}" / "x.csv", frame(20)) for i in (0, 1))
    os.utime(copy, (0, 0))
    check([[original], [copy]])
    check([[original, original]] * 2)


def test_large_files_that_differ_in_one_cell_are_both_read(tmp_path):
    x = np.zeros((200_000, 2))
    first = saved(tmp_path / "host0" / "x.npy", x)
    x[2_000] = 1
    second = saved(tmp_path / "host1" / "x.npy", x)
    os.utime(second, (0, 0))
    check([[first], [second]], whole=[first, second])


def test_class_sorted_shards_get_one_coding_and_one_column_order(tmp_path):
    shards = [
        frame(9, 0, kind="z", colour="red", w=2.0, name="p"),
        frame(5, 1, kind="m", colour="blue", w=0.5, name="q").iloc[:, ::-1],
    ]
    paths = [saved(tmp_path / f"{i}.csv", shard) for i, shard in enumerate(shards)]
    options = ReadOptions(label="kind", categorical=["colour"], weights="w", id=["name"])
    assert check([paths] * 3, options)[0].levels == {"colour": ["blue", "red"], "kind": ["m", "z"]}


def test_a_column_is_judged_by_all_ranks_cells(tmp_path):
    shards = [frame(9, 0, late=np.nan, never=np.nan), frame(5, 1, late=1.5, never=np.nan)]
    paths = [saved(tmp_path / f"{i}.csv", shard) for i, shard in enumerate(shards)]
    tables = check([paths[:1], paths[1:], []], whole=paths)
    assert tables[2].columns == ["a", "b", "late"] and "never" in tables[2].notices[0]


def test_ranks_agree_on_the_precision(tmp_path):
    single = saved(tmp_path / "single.npy", frame(8).astype("float32"))
    double = saved(tmp_path / "double.npy", frame(8))
    check([[single], []])
    tables, _ = shared_out([[single], [double]])
    assert Source(tables[0].blocks).dtype == Source(tables[1].blocks).dtype


def test_bad_input_is_refused_by_name(tmp_path):
    good = saved(tmp_path / "good.csv", frame(9))
    other = saved(tmp_path / "other.csv", frame(9).rename(columns={"b": "c"}))
    (cut := tmp_path / "cut.csv.gz").write_bytes(gzip.compress(good.read_bytes())[:-20])
    for paths, words in [
        ([[good], [other]], "other.csv lacks 'b' and adds 'c'"),
        ([[good], [tmp_path / "absent.csv"]], "Cannot read .*absent.csv"),
        ([[good], [cut]], "cut.csv.gz is damaged"),
        ([["-"], ["-"]], "Standard input"),
        ([[], []], "No input file"),
    ]:
        with pytest.raises(InputError, match=words):
            shared_out(paths)
