"""Values such as -999 that may stand for "missing"."""

import re
from collections.abc import Sequence

import numpy as np

from admix.data.tables.names import listed

_CODE = re.compile(r"-?(9+|9+[6-8]|88+|77+|666+)|-[1278]|-?9{2,}\.9+|-32768|32767|65535")
_CELLS_EXAMINED, _CELLS_AT_A_TIME, _FEWEST_OTHERS = 2**21, 2**14, 8


def sentinel_notices(
    blocks: Sequence[np.ndarray], names: Sequence[str], skipped: Sequence[str]
) -> list[str]:
    """For codes that lie apart from a column's other values. A large table is sampled."""
    dense = [block for block in blocks if isinstance(block, np.ndarray) and block.size]
    if not dense:
        return []
    step = sum(block.size for block in dense) // _CELLS_EXAMINED + 1
    # Stretches of rows, since every step-th row would read all of a mapped file.
    size = max(_CELLS_AT_A_TIME // len(names), 1)
    parts = [block[at : at + size] for block in dense for at in range(0, len(block), size * step)]
    found: dict[str, list[str]] = {}
    for sign, end_of in (1, np.fmax.reduce), (-1, np.fmin.reduce):
        for j, end in enumerate(end_of([end_of(part) for part in parts]).tolist()):
            if _CODE.fullmatch(f"{end:.7g}") and names[j] not in skipped:
                column = np.concatenate([part[:, j] for part in parts], dtype=float)
                for code in _codes_apart(column, sign):
                    found.setdefault(code, []).append(names[j])
    return [
        f"{code} lies apart from the other values of {listed(columns)}, and was read as data. If it "
        f"stands for a missing value, pass --na={code}."
        for code, columns in found.items()
    ]


def _codes_apart(column: np.ndarray, sign: int) -> list[str]:
    values, counts = np.unique(sign * column[column == column], return_counts=True)
    spelled = [f"{sign * value:.7g}" for value in values[-3:]]
    for count in range(len(spelled), 0, -1):
        others, codes = values[:-count], spelled[-count:]
        if (
            len(others) < 2
            or counts[:-count].sum() < _FEWEST_OTHERS
            or not all(map(_CODE.fullmatch, codes))
        ):
            continue
        gap, widest = values[-count] - others[-1], np.diff(others).max()
        # Beside other negative values, a pile at -1 is more likely the end of the scale.
        is_bound = codes == ["-1"] and others[-1] > 0
        is_piled = counts[-count:].sum() >= 3 and gap > 3 * widest and not is_bound
        if gap > 1.5 * widest and (gap >= 0.75 * np.ptp(others) or is_piled):
            return codes
    return []
