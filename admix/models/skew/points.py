"""Sobol points, shifted at random for each row and component.

The shifts come from a hash of the row's values. So a row gets the same estimate in any chunk, on
any process and in every iteration, and different rows have independent errors.
"""

from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

REPLICATES = 8  # independent shifts, whose scatter gives the standard error
_BITS = 24
_WORD = 2**32 - 1


def row_keys(x: Tensor, n_components: int, seed: int) -> Tensor:
    """32-bit keys `(k, n)`."""
    # Adding zero gives -0.0 the bits of 0.0.
    values = (x.detach().double().nan_to_num() + 0.0).reshape(-1)
    words = values.view(torch.int32).view(len(x), 2 * x.shape[1]).long() & _WORD
    rows = _mix(_mix(words) ^ _counters(words.shape[1], 0, x.device)).sum(1) & _WORD
    return _mix(rows ^ _counters(n_components, seed + 1, x.device)[:, None])


def uniforms(keys: Tensor, n_points: int, dimensions: int) -> Iterator[Tensor]:
    """Each coordinate `(len(keys), n_points)` of points in the open unit cube, with the replicates
    one after another."""
    net = _net(n_points // REPLICATES, dimensions, keys.device)
    counters = _counters(dimensions * REPLICATES, 0, keys.device).view(dimensions, 1, REPLICATES)
    shifts = (_mix(keys[:, None] ^ counters) >> (32 - _BITS)).int()
    # One more bit, always set, puts each point in the middle of its cell and so off the faces.
    for coordinate, shift in zip(net, (2 * shifts + 1)[..., None], strict=True):
        yield (coordinate ^ shift).flatten(1).double().mul_(0.5 ** (_BITS + 1))


@lru_cache(maxsize=8)
def _net(size: int, dimensions: int, device: torch.device) -> Tensor:
    engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0)
    cells = (engine.draw(size, dtype=torch.float64) * 2**_BITS).int().clamp_max(2**_BITS - 1)
    return (2 * cells).T.contiguous().to(device)


def _counters(count: int, stream: int, device: torch.device) -> Tensor:
    start = _mix(torch.tensor(stream & _WORD, device=device))
    return _mix((start + torch.arange(1, count + 1, device=device)) & _WORD)


def _mix(word: Tensor) -> Tensor:
    """A bijection of 32-bit words, held in int64 so that the products cannot overflow."""
    for _ in range(2):
        word = ((word ^ (word >> 16)) * 0x45D9F3B) & _WORD
    return word ^ (word >> 16)
