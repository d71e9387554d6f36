"""A stand-in for a GPU: CPU tensors whose storage is tagged, and which follow CUDA's rules."""

import weakref
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

# These make the host wait for the device.
WAITS = {
    *("item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal"),
    *("allclose", "nonzero", "unique", "masked_select", "bincount", "repeat_interleave"),
    *(f"linalg_{name}" for name in ("cholesky", "inv", "solve", "eigh", "svd", "eigvalsh")),
}
# These only read the shape or type of their other arguments.
ANY_MIX = {"view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type", "__set__"}
INDEXING = {"__getitem__", "__setitem__", "index_put_"}


class SimulatedDevice(TorchFunctionMode):
    """Inside the block, "cuda" exists. No single tensor there may take more than `memory` bytes.

    `counts` has the "calls" that make or change a tensor there, the "waits", and the "uploaded" bytes.
    """

    def __init__(self, cards=1, memory=2**40):
        super().__init__()
        self.cards, self.current, self.memory = cards, 0, memory
        self.counts, self._cards = Counter(), weakref.WeakKeyDictionary()

    def __enter__(self):
        self._patches = ExitStack()
        replacements = {
            "device_count": lambda: self.cards,
            "current_device": lambda: self.current,
            "set_device": lambda index: setattr(self, "current", index),
            "mem_get_info": lambda _=None: (self.memory, self.memory),
            "get_rng_state": lambda _=None: None,
            "set_rng_state": lambda *_: None,
            "synchronize": lambda _=None: None,
        }
        self._patches.enter_context(mock.patch.multiple(torch.cuda, **replacements))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def card_of(self, tensor):
        if tensor.layout != torch.strided:
            return getattr(tensor, "card", None)
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return self._cards.get(tensor.untyped_storage())

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__":
            return self._attribute(function, args[0])
        if name == "_parse_to":
            return self._parse_to(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        card = self._common_card(name, tensors, args)
        if (device := kwargs.get("device")) is not None:
            card = self._card_named(device)
            kwargs["device"] = "cpu" if card is not None else device
        if card is None:
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        is_masked = name == "__getitem__" and any(t.dtype == torch.bool for t in tensors[1:])
        self.counts["waits"] += (name in WAITS and "output_size" not in kwargs) or is_masked
        result = function(*args, **kwargs)
        if name in ("tensor", "as_tensor", "new_tensor"):
            result = result.clone()
            self.counts["uploaded"] += result.nbytes
        made = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        self.counts["calls"] += bool(made) or name == "__setitem__"
        if name != "copy_":
            for tensor in made:
                self._tag(tensor, card)
        return result

    def _attribute(self, function, tensor):
        name, card = function.__self__.__name__, self.card_of(tensor)
        known = {"device": torch.device("cuda", card or 0), "is_cpu": False, "is_cuda": True}
        if card is not None and name in known:
            return known[name]
        value = function(tensor)
        return self._tag(value, card) if card is not None and isinstance(value, Tensor) else value

    def _common_card(self, name, tensors, args):
        cards = [self.card_of(tensor) for tensor in tensors]
        used = set(cards) - {None}
        if not used or name in ANY_MIX:
            return cards[0] if used else None
        on_host = [t for t, card in zip(tensors, cards, strict=True) if card is None and t.ndim]
        if name == "copy_" or (name in INDEXING and cards[0] is not None):
            self.counts["uploaded"] += sum(tensor.nbytes for tensor in on_host) * (
                cards[0] is not None
            )
            if name != "__setitem__" or not any(t is args[2] for t in on_host if len(args) > 2):
                return cards[0]
        if on_host or len(used) > 1:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}: {cards}")
        return used.pop()

    def _card_named(self, device):
        device = torch.device(device)
        if device.type != "cuda":
            return None
        return self.current if device.index is None else device.index

    def _parse_to(self, *args, **kwargs):
        device, dtype = kwargs.get("device"), kwargs.get("dtype")
        for given in args:
            if isinstance(given, Tensor):
                card = self.card_of(given)
                device, dtype = given.device if card is None else f"cuda:{card}", given.dtype
            elif isinstance(given, torch.dtype):
                dtype = given
            elif isinstance(given, str | torch.device):
                device = given
        return device and torch.device(device), dtype, False, None

    def _move(self, name, tensor, *args, **kwargs):
        device, dtype, *_ = self._parse_to(*(args if name == "to" else [name]), **kwargs)
        before = self.card_of(tensor)
        after = before if device is None else self._card_named(device)
        real = device if device is not None and after is None else tensor.device
        moved = tensor.to(real, dtype, copy=kwargs.get("copy", False) or before != after)
        self.counts["waits"] += before is not None and after is None
        self.counts["uploaded"] += (
            moved.nbytes if before is None and after is not None and not moved.is_sparse else 0
        )
        self.counts["calls"] += after is not None and moved is not tensor
        return moved if after is None else self._tag(moved, after)

    def _tag(self, tensor, card):
        if tensor.layout != torch.strided:
            tensor.card = card
            return tensor
        plain = tensor
        while torch._C._functorch.is_functorch_wrapped_tensor(plain):
            plain = torch._C._functorch.get_unwrapped(plain)
        if plain.untyped_storage().nbytes() > self.memory:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        self._cards[plain.untyped_storage()] = card
        return tensor
