"""Image folders and torchvision data sets as tables of pixels."""

import gzip
import inspect
import math
import operator
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from admix import _limits
from admix.data.spool import Spool
from admix.data.tables.names import listed
from admix.data.tables.rows import IdColumns
from admix.data.tables.table import Table
from admix.errors import InputError

Shape = tuple[int, int, int]

_PREFIX = "torchvision:"
_SPLITS = {"train": ("train",), "test": ("test",), "all": ("train", "test")}
_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F")


def is_image_source(spec: str) -> bool:
    """Whether `spec` names a torchvision data set, or a folder with images in it."""
    return spec.startswith(_PREFIX) or any(map(_is_image, _files(Path(spec))))


def read_images(
    spec: str, *, image_size: int | None = None, shape: Sequence[int] | None = None
) -> tuple[Table, Shape]:
    """Read a folder of images, or `torchvision:NAME:ROOT[:train|test|all]` from disk.

    Returns rows of uint8 pixels, flattened from (channels, height, width), and that shape.
    `image_size` crops and scales to a square; `shape` imposes a saved model's geometry.
    """
    _torchvision()
    pixels = _Pixels(image_size, shape)
    if spec.startswith(_PREFIX):
        return _read_datasets(_open_datasets(spec), pixels)
    return _read_folder(Path(spec), pixels)


def read_dataset(
    dataset: Any, *, image_size: int | None = None, shape: Sequence[int] | None = None
) -> tuple[Table, Shape]:
    """Like `read_images`, for a data set of images or of (image, class) pairs.

    Images are PIL images, or tensors of uint8 or of floats in [0, 1], as `ToTensor` makes.
    """
    _torchvision()
    return _read_datasets([dataset], _Pixels(image_size, shape))


def _torchvision() -> Any:
    try:
        import torchvision
    except ImportError as error:
        raise InputError(
            "Reading images needs the `vision` extra. In the admix checkout, run: "
            'pip install ".[vision]"'
        ) from error
    return torchvision


class _Pixels:
    """Brings images to one geometry, which the first one sets unless it is given."""

    def __init__(self, image_size: int | None, shape: Sequence[int] | None) -> None:
        if image_size is not None and image_size < 1:
            raise InputError(f"--image-size must be at least 1, not {image_size}.")
        if shape is not None and (len(shape) != 3 or shape[0] not in (1, 3) or min(shape) < 1):
            raise InputError(f"An image shape is (1 or 3, height, width), not {tuple(shape)}.")
        self.channels = 0 if shape is None else shape[0]
        self.size = (image_size or 0,) * 2 if shape is None else (shape[1], shape[2])
        self.may_resize = all(self.size)
        self.rows = Spool()
        self.notices: dict[str, None] = {}

    @property
    def shape(self) -> Shape:
        return self.channels, self.size[0], self.size[1]

    def add(self, image: Any, name: str) -> None:
        size = (image.height, image.width)
        self.channels = self.channels or (1 if image.mode in _GREY_MODES else 3)
        self.size = self.size if all(self.size) else size
        if math.prod(self.shape) > _limits.MAX_COLUMNS:
            raise InputError(
                f"Images of shape {self.shape} have more than {_limits.MAX_COLUMNS:,} values "
                "each. Scale them down, as with --image-size 64."
            )
        if size != self.size and not self.may_resize:
            raise InputError(
                f"{name} is {size[1]} x {size[0]} pixels, but earlier images are {self.size[1]} x "
                f"{self.size[0]}. Give them one size with --image-size."
            )
        image = self._flat_8_bit(image, name).convert("L" if self.channels == 1 else "RGB")
        if size != self.size:
            image = self._resized(image)
        self.rows.append(np.atleast_3d(image).transpose(2, 0, 1).reshape(1, -1))

    def add_grey_stack(self, images: np.ndarray) -> bool:
        """Add (n, height, width) images at once, if they need no change."""
        size = images.shape[1:]
        if self.channels == 3 or (all(self.size) and self.size != size):
            return False
        self.channels, self.size = 1, size
        self.rows.append(images.reshape(len(images), math.prod(size)))
        return True

    def table(self, codes: Iterable[int], classes: Sequence[str], **more: Any) -> Table:
        if not self.rows.n_rows:
            raise InputError("The data set has no images.")
        columns = [f"x{j + 1}" for j in range(math.prod(self.shape))]
        table = Table([self.rows.finish()], columns, False, self.rows.n_rows, **more)
        table.notices += self.notices
        if classes:
            table.label, table.levels = np.fromiter(codes, np.int32), {"label": list(classes)}
        return table

    def _flat_8_bit(self, image: Any, name: str) -> Any:
        from PIL import Image

        if getattr(image, "n_frames", 1) > 1:
            self.notices["Read only the first frame of images that have several."] = None
        if image.mode.startswith(("I", "F")):  # PIL would clip these at 255.
            values = np.asarray(image)
            if image.mode == "F" or values.min() < 0 or values.max() > 65535:
                raise InputError(
                    f"{name} has 32-bit pixels. Save it with 8 or 16 bits, or as .npy."
                )
            self.notices["Reduced 16-bit pixels to 8 bits."] = None
            return Image.fromarray((values >> 8).astype(np.uint8))
        if "A" in image.mode.replace("LAB", "") or "transparency" in image.info:
            white = Image.new("RGBA", image.size, "white")
            return Image.alpha_composite(white, image.convert("RGBA"))
        return image

    def _resized(self, image: Any) -> Any:
        transforms = _torchvision().transforms.functional
        height, width = self.size
        scale = min(image.height / height, image.width / width)
        crop = [max(1, round(height * scale)), max(1, round(width * scale))]
        self.notices[f"Cropped and scaled images to {width} x {height} pixels."] = None
        return transforms.resize(transforms.center_crop(image, crop), [height, width])


def _files(folder: Path) -> Iterator[Path]:
    """Every file below `folder` that is not hidden, relative to it."""
    visited = set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        is_new = (real := Path(parent).resolve()) not in visited
        visited.add(real)
        folders[:] = sorted(f for f in folders if is_new and not f.startswith((".", "__MACOSX")))
        relative = Path(parent).relative_to(folder)
        yield from (relative / file for file in files if is_new and not file.startswith("."))


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def _printable(path: Path) -> str:
    return os.fsencode(path.as_posix()).decode(errors="backslashreplace")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        with Image.open(path) as image:
            yield image
    except InputError:
        raise
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(
            f"Cannot read the image {path} ({error}). Replace or remove it."
        ) from error


def _read_folder(folder: Path, pixels: _Pixels) -> tuple[Table, Shape]:
    import pyarrow as pa
    from PIL import ImageOps

    everything = sorted(_files(folder))
    files = list(filter(_is_image, everything))
    if not files:
        raise InputError(f"{folder} is not a folder with images ({', '.join(sorted(_SUFFIXES))}).")
    if not pixels.channels:
        pixels.channels = 3 if any(_has_colour(folder / file) for file in files) else 1
    for file in files:
        with _opened(folder / file) as image:
            ImageOps.exif_transpose(image, in_place=True)
            pixels.add(image, str(folder / file))

    names = [_printable(file) for file in files]
    owners = [name.partition("/")[0] if "/" in name else "" for name in names]
    classes = {name: code for code, name in enumerate(sorted(set(owners) - {""}))}
    ids = IdColumns(["file"])
    ids.append({"file": pa.array(names)})
    table = pixels.table(
        (classes.get(owner, -1) for owner in owners),
        list(classes),
        _ids=ids,
        _locate=lambda row: str(folder / names[row]),
    )
    if others := [_printable(file) for file in everything if not _is_image(file)]:
        table.notices.append(f"Skipped files that are not images: {listed(others, 5)}.")
    return table, pixels.shape


def _has_colour(path: Path) -> bool:
    with _opened(path) as image:
        return image.mode not in _GREY_MODES


def _open_datasets(spec: str) -> Iterator[Any]:
    datasets = _torchvision().datasets
    title, _, root = spec.removeprefix(_PREFIX).partition(":")
    start, _, split = root.rpartition(":")
    root, split = (start, split) if split in _SPLITS else (root, "train")
    name, _, variant = title.partition("/")
    known = {key.lower(): value for key, value in vars(datasets).items() if inspect.isclass(value)}
    kind: Any = known.get(name.lower())
    if not root or kind is None:
        raise InputError(
            f"{spec!r} does not name a data set. Write torchvision:NAME:ROOT[:train|test|all], "
            "with a class from torchvision.datasets, as in torchvision:MNIST:data:all."
        )
    accepted = inspect.signature(kind).parameters
    has_train = "train" in accepted or issubclass(kind, datasets.MNIST)
    splits = _SPLITS[split] if has_train or "split" in accepted else ("train",)
    if split == "test" and splits != ("test",):
        raise InputError(f"{name} has no test split. Leave out ':test'.")
    for part in splits:
        arguments: dict[str, Any] = {"split": variant} if variant else {}
        if has_train:
            arguments["train"] = part == "train"
        elif "split" in accepted:
            arguments.setdefault("split", part)
        try:
            with _unpacked_root(Path(root).expanduser(), kind.__name__) as folder:
                dataset = kind(str(folder), **arguments)
        except TypeError as error:
            raise InputError(
                f"{name} needs more arguments ({error}). Name a split as in EMNIST/digits, or "
                "build the data set in Python."
            ) from error
        except (RuntimeError, OSError, ValueError, EOFError, AssertionError, zlib.error) as error:
            call = "".join(f"{key}={value!r}, " for key, value in arguments.items())
            raise InputError(
                f"Cannot load {name} from {root} ({str(error).split('. ')[0]}). admix downloads "
                "nothing itself; to fetch the data set, run in Python: "
                f"torchvision.datasets.{kind.__name__}({root!r}, {call}download=True)"
            ) from error
        yield dataset


@contextmanager
def _unpacked_root(root: Path, name: str) -> Iterator[Path]:
    """MNIST and its kin are published gzipped, but torchvision reads only unpacked files."""
    packed = list((root / name / "raw").glob("*-ubyte.gz"))
    if all(path.with_suffix("").exists() for path in packed):
        yield root
        return
    with tempfile.TemporaryDirectory(prefix="admix-") as folder:
        raw = Path(folder, name, "raw")
        raw.mkdir(parents=True)
        for path in packed:
            with gzip.open(path) as source, (raw / path.stem).open("wb") as target:
                shutil.copyfileobj(source, target)
        yield Path(folder)


def _read_datasets(datasets: Iterable[Any], pixels: _Pixels) -> tuple[Table, Shape]:
    targets: list[Any] = []
    classes: list[str] = []
    for dataset in datasets:
        classes = [str(name) for name in getattr(dataset, "classes", ())]
        if _is_plain_mnist(dataset) and pixels.add_grey_stack(dataset.data.numpy()):
            targets += dataset.targets.tolist()
            continue
        for index in range(len(dataset)):
            item = dataset[index]
            image, *rest = item if isinstance(item, tuple | list) else (item,)
            name = f"Image {len(targets) + 1}"
            pixels.add(_as_pil(image, name), name)
            targets.append(_class_number(rest[0]) if rest else -1)
    present = sorted(set(targets) - {-1})
    if not present or present[-1] >= len(classes):
        codes = {target: code for code, target in enumerate(present)}
        targets, classes = [codes.get(t, -1) for t in targets], list(map(str, present))
    return pixels.table(targets, classes, _locate=lambda row: f"image {row + 1}"), pixels.shape


def _is_plain_mnist(dataset: Any) -> bool:
    same_items = (
        getattr(type(dataset), "__getitem__", None) is _torchvision().datasets.MNIST.__getitem__
    )
    return same_items and dataset.transform is None and dataset.target_transform is None


def _class_number(target: Any) -> int:
    try:
        return max(-1, operator.index(target))
    except TypeError:  # Boxes, masks and captions are not classes.
        return -1


def _as_pil(image: Any, name: str) -> Any:
    import torch
    from PIL import Image

    if isinstance(image, Image.Image):
        return image
    if isinstance(image, torch.Tensor) and image.is_floating_point():
        if not bool(((image >= 0) & (image <= 1)).all()):
            raise InputError(f"{name} has values outside [0, 1]. Remove the Normalize transform.")
        image = (image * 255).round().to(torch.uint8)
    try:
        return _torchvision().transforms.functional.to_pil_image(image)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} of the data set is not an image ({error}).") from error
