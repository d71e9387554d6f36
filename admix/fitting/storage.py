"""The model file: a tree of JSON values and tensors, in safetensors, with a version and checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from admix._files import atomic_path
from admix._limits import MAX_MODEL_BYTES
from admix.errors import InputError

FORMAT_VERSION = 3


def write_tree(path: str | os.PathLike[str], tree: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    contents = json.dumps(_flatten(tree, "", tensors))
    size = sum(tensor.nbytes for tensor in tensors.values())
    if size > MAX_MODEL_BYTES:
        raise InputError(f"{_too_large(size)} Use a simpler covariance_type or fewer columns.")
    metadata = {
        "format": "admix",
        "format_version": str(FORMAT_VERSION),
        "contents": contents,
        "sha256": _checksum(contents, tensors),
    }
    with atomic_path(path) as draft:
        draft.write_bytes(save(tensors, metadata))


def read_tree(path: str | os.PathLike[str]) -> dict[str, Any]:
    file = Path(path)
    if not file.is_file():
        raise InputError(f"There is no model file at {file}. Give a model.safetensors from a fit.")
    if (size := file.stat().st_size) > MAX_MODEL_BYTES:
        raise InputError(f"{file}: {_too_large(size)} Check that it is an admix model.")
    try:
        with safe_open(file, framework="pt") as opened:
            metadata = opened.metadata() or {}
            _check_format(file, metadata)
            # Copies, so that the file can be replaced while the model lives.
            tensors = {name: opened.get_tensor(name).clone() for name in opened.keys()}  # noqa: SIM118
        if metadata["sha256"] != _checksum(metadata["contents"], tensors):
            raise ValueError("its checksum does not match")
        return dict(_unflatten(json.loads(metadata["contents"]), tensors))
    except InputError:
        raise
    except (SafetensorError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise damaged(file, error) from error


def damaged(path: str | os.PathLike[str], cause: Exception) -> InputError:
    return InputError(
        f"{path} is damaged, or is not an admix model file ({cause}). Copy it again from where it "
        "was saved, or fit again."
    )


def _check_format(file: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != "admix":
        raise ValueError("it lacks admix's format mark")
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {version}, and this admix reads up to version "
            f"{FORMAT_VERSION}. Upgrade admix to open it."
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")


def _too_large(size: int) -> str:
    return (
        f"The model takes {size / 2**30:.1f} GiB, past the limit of {MAX_MODEL_BYTES // 2**30} GiB."
    )


def _checksum(contents: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(contents.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _flatten(node: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, Tensor):
        tensors[path] = node.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        return {"$tensor": path}
    if isinstance(node, np.ndarray):
        return {"$array": _flatten(torch.tensor(node), path, tensors)}
    if isinstance(node, np.generic):
        return node.item()
    prefix = f"{path}." if path else ""
    if isinstance(node, dict):
        pairs = [(key, _flatten(value, f"{prefix}{key}", tensors)) for key, value in node.items()]
        plain = all(isinstance(key, str) and not key.startswith("$") for key in node)
        return dict(pairs) if plain else {"$pairs": pairs}
    if isinstance(node, list | tuple):
        return [_flatten(value, f"{prefix}{i}", tensors) for i, value in enumerate(node)]
    return node


def _unflatten(node: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, list):
        return [_unflatten(value, tensors) for value in node]
    if not isinstance(node, dict):
        return node
    if "$tensor" in node:
        return tensors[node["$tensor"]]
    if "$array" in node:
        return _unflatten(node["$array"], tensors).numpy()
    pairs = node["$pairs"] if "$pairs" in node else node.items()
    return {key: _unflatten(value, tensors) for key, value in pairs}
