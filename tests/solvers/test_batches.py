import numpy as np
import pytest
import scipy.sparse
import torch

from admix.data.peers import Peers
from admix.data.problem import Problem
from admix.data.source import Source, concatenate
from admix.errors import InputError
from admix.solvers import batches as module
from admix.solvers.batches import Batches


def numbered(n):
    """Rows whose first cell is their number."""
    return np.column_stack([np.arange(n), -np.arange(n)]).astype(float)


def numbers(batch):
    return np.concatenate([np.empty(0), *(rows.x[:, 0] for rows in batch.chunks())]).astype(int)


def epoch(batches):
    return [numbers(batches.next()) for _ in range(batches.per_epoch)]


class Shard(Peers):
    def __init__(self, rank, counts):
        self.rank, self.size, self.counts = rank, len(counts), counts

    def gather(self, value):
        return self.counts


KINDS = {
    "array": lambda x: x,
    "tensor": torch.from_numpy,
    "fortran": np.asfortranarray,
    "integers": lambda x: x.astype(np.int32),
    "sparse": scipy.sparse.csr_matrix,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kept", [0, 2**28])
@pytest.mark.parametrize(("n", "size"), [(23, 1), (1001, 100), (9001, 3500), (50, 80)])
def test_an_epoch_holds_each_row_once_with_its_weight_and_label(kind, kept, n, size, monkeypatch):
    monkeypatch.setattr(module, "_KEPT_BYTES", kept)
    blocks = [KINDS[kind](part) for part in np.split(numbered(n), [1, 1, n // 3, n // 3 + 2])]
    source = Source(blocks, weight=np.arange(n) / 2, known=np.arange(n) % 3, chunk_rows=997)
    batches = Batches(Problem(source), size)
    for _ in range(2):
        drawn = [concatenate(list(batches.next().chunks())) for _ in range(batches.per_epoch)]
        x, weight, known = concatenate(drawn)
        assert sorted(x[:, 0].tolist()) == list(range(n))
        assert torch.equal(x[:, 1], -x[:, 0])
        assert torch.equal(weight, x[:, 0] / 2)
        assert torch.equal(known, x[:, 0].long() % 3)
        assert max(len(rows.x) for rows in drawn) <= size


@pytest.mark.parametrize("order", ["sorted", "cyclic", "stripes"])
@pytest.mark.parametrize("size", [1000, 10_000])
def test_every_batch_holds_all_classes_however_the_file_is_ordered(order, size):
    n = 100_000
    rows = np.arange(n)
    label = {"sorted": rows * 10 // n, "cyclic": rows % 10, "stripes": rows // 9 % 10}[order]
    for drawn in epoch(Batches(Problem(Source([numbered(n)])), size)):
        shares = np.bincount(label[drawn], minlength=10) / len(drawn)
        assert np.abs(shares - 0.1).max() < 0.06


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("size", [3, 5000])
def test_uneven_and_empty_shards_share_the_batches_of_one_process(replace, size):
    x, counts = numbered(20_000), [17_001, 0, 2999]
    alone = Batches(Problem(Source([x]), seed=4), size, replace)
    shards = [
        Batches(
            Problem(Source([part], weight=part[:, 0], peers=Shard(rank, counts)), seed=4),
            size,
            replace,
        )
        for rank, part in enumerate(np.split(x, np.cumsum(counts)[:-1]))
    ]
    for _ in range(9):
        parts = [shard.next() for shard in shards]
        whole = numbers(alone.next())
        assert [part.peers.rank for part in parts] == [0, 1, 2]
        assert np.array_equal(np.concatenate([numbers(part) for part in parts]), whole)
        assert np.array_equal(torch.cat([part.weight for part in parts]), whole)


@pytest.mark.parametrize("replace", [False, True])
def test_restored_batches_go_on_alike_and_seeds_differ(replace):
    source = Source([numbered(500)])
    first, resumed, other = (Batches(Problem(source, seed=s), 60, replace) for s in (1, 1, 2))
    for _ in range(13):
        first.next()
    resumed.restore(first.state())
    other.restore(first.state())
    expected = np.concatenate(epoch(first))
    assert np.array_equal(np.concatenate(epoch(resumed)), expected)
    assert not np.array_equal(np.concatenate(epoch(other)), expected)


def test_an_epoch_with_replacement_misses_one_row_in_e():
    drawn = np.concatenate(epoch(Batches(Problem(Source([numbered(20_000)])), 2000, replace=True)))
    assert len(drawn) == 20_000
    assert 1 - len(set(drawn)) / 20_000 == pytest.approx(np.exp(-1), abs=0.01)


def test_sparse_rows_stay_sparse():
    source = Source([scipy.sparse.csr_matrix(numbered(100))])
    assert next(Batches(Problem(source), 10).next().chunks(sparse=True)).x.is_sparse


@pytest.mark.parametrize("size", [0, -1, 2.5, "10"])
def test_bad_batch_sizes_are_refused(size):
    with pytest.raises(InputError, match="batch_size"):
        Batches(Problem(Source([numbered(5)])), size)
