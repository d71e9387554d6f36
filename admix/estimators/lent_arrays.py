"""Fitted arrays that programs may edit in place or replace, as they can in scikit-learn."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from admix.models.arrays import tensor_from


class _Loan(NamedTuple):
    array: Any  # the program's: an array, or a tuple of them
    seen: np.ndarray | None = None  # its values when it last agreed with the model
    source: np.ndarray | None = None  # the model's values then, which may round differently

    @property
    def is_edited(self) -> bool:
        return self.seen is None or not np.array_equal(self.array, self.seen)


class LentArrays:
    """The arrays that an estimator has handed out or been given.

    Edits wait until the model is next used, since they pass through states that are no model.
    """

    def __init__(self, edits: Mapping[str, Any] | None = None) -> None:
        self._loans = {name: _Loan(array) for name, array in (edits or {}).items()}

    def get(self, name: str, of_model: Callable[[str], Any]) -> Any:
        """The same array each time, for as long as the model stays as it is."""
        loan = self._loans.get(name)
        if loan is not None and loan.is_edited:
            return loan.array
        current = of_model(name)
        if loan is None or not np.array_equal(current, np.asarray(loan.source)):
            values = np.array(current)
            loan = self._loans[name] = _Loan(current, values, values)
        return loan.array

    def set(self, name: str, value: Any) -> None:
        values = tensor_from(value, name).cpu().numpy().copy()
        self._loans[name] = _Loan(value if isinstance(value, np.ndarray | tuple) else values)

    def edits(self) -> dict[str, Any]:
        return {name: loan.array for name, loan in list(self._loans.items()) if loan.is_edited}

    def settle(self, of_model: Callable[[str], Any]) -> None:
        """The model has taken the edits. Arrays that it took as they are stay live."""
        for name, array in self.edits().items():
            seen, source = np.array(array), np.array(of_model(name))
            slack = 1e-6 * np.abs(source).max()
            if seen.shape == source.shape and np.allclose(seen, source, rtol=0, atol=slack):
                self._loans[name] = _Loan(array, seen, source)
            else:
                self._loans.pop(name, None)
