import gzip
import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from torchvision import datasets, transforms

from admix.data.images import is_image_source, read_dataset, read_images
from admix.errors import InputError

RNG = np.random.default_rng(0)
COLOUR = RNG.integers(0, 256, (3, 4, 6, 3), np.uint8)
DIGITS = RNG.integers(0, 256, (5, 28, 28), np.uint8)
CLASSES = np.array([3, 1, 4, 1, 5], np.uint8)


@pytest.fixture
def pets(tmp_path):
    for name, pixels in zip(["cat/1.png", "cat/2.PNG", "dog/1.png"], COLOUR, strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / name)
    return tmp_path


def write_mnist(root, suffix):
    raw = root / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for part, rows in (("train", slice(3)), ("t10k", slice(3, 5))):
        for name, array in (("images-idx3", DIGITS[rows]), ("labels-idx1", CLASSES[rows])):
            data = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
            data += array.tobytes()
            (raw / f"{part}-{name}-ubyte{suffix}").write_bytes(
                gzip.compress(data) if suffix else data
            )


def test_folder_with_a_subfolder_per_class(pets):
    (pets / "notes.txt").write_text("hello")
    table, shape = read_images(str(pets))
    assert shape == (3, 4, 6) and len(table.columns) == 72
    assert_array_equal(table.blocks[0], COLOUR.transpose(0, 3, 1, 2).reshape(3, -1), strict=True)
    assert (table.label.tolist(), table.levels) == ([0, 0, 1], {"label": ["cat", "dog"]})
    assert table.ids(0, 3) == {"file": ["cat/1.png", "cat/2.PNG", "dog/1.png"]}
    assert "notes.txt" in table.notices[0]
    assert read_images(str(pets / "cat"))[0].label is None


def test_sizes_must_agree_unless_one_is_given(pets):
    wide = np.zeros((10, 30), np.uint8)
    wide[:, 10:20] = 200
    Image.fromarray(wide).save(pets / "dog/2.png")
    with pytest.raises(InputError, match="2.png is 30 x 10.*--image-size"):
        read_images(str(pets))
    table, shape = read_images(str(pets), image_size=2)
    assert shape == (3, 2, 2)
    assert_array_equal(table.blocks[0][3], [200] * 12)
    assert read_images(str(pets), shape=(1, 5, 3))[0].blocks[0].shape == (4, 15)
    with pytest.raises(InputError, match="Scale them down"):
        read_images(str(pets), image_size=100_000)


def test_deep_and_transparent_pixels(tmp_path):
    Image.fromarray(np.array([[0x1234, 0xFFFF]], np.uint16)).save(tmp_path / "a.png")
    Image.fromarray(np.array([[[9, 255], [9, 0]]], np.uint8)).save(tmp_path / "b.png")
    assert_array_equal(read_images(str(tmp_path))[0].blocks[0], [[0x12, 255], [9, 255]])


def test_a_damaged_image_is_named(pets):
    (pets / "dog/bad.jpg").write_bytes(b"not an image")
    with pytest.raises(InputError, match="bad.jpg"):
        read_images(str(pets))


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize(
    ("split", "rows"), [("", slice(3)), (":test", slice(3, 5)), (":all", slice(5))]
)
def test_mnist_on_disk(tmp_path, suffix, split, rows):
    write_mnist(tmp_path, suffix)
    table, shape = read_images(f"torchvision:MNIST:{tmp_path}{split}")
    assert shape == (1, 28, 28)
    assert_array_equal(table.blocks[0], DIGITS[rows].reshape(-1, 784), strict=True)
    assert_array_equal(table.label, CLASSES[rows])


def test_a_dataset_object_goes_through_its_transform(tmp_path):
    write_mnist(tmp_path, "")
    mirrored = transforms.Compose([transforms.ToTensor(), transforms.functional.hflip])
    table, _ = read_dataset(datasets.MNIST(tmp_path, transform=mirrored))
    assert_array_equal(table.blocks[0], DIGITS[:3, :, ::-1].reshape(3, -1))
    assert_array_equal(table.label, CLASSES[:3])
    centred = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.5, 0.5)])
    with pytest.raises(InputError, match="Normalize"):
        read_dataset(datasets.MNIST(tmp_path, transform=centred))


def test_nothing_is_downloaded(tmp_path):
    with pytest.raises(InputError, match="download=True"):
        read_images(f"torchvision:FashionMNIST:{tmp_path}")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="does not name a data set"):
        read_images(f"torchvision:Unheard:{tmp_path}")


def test_the_missing_extra_is_named(pets, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    assert is_image_source(str(pets)) and is_image_source("torchvision:MNIST:data")
    assert not is_image_source(str(pets / "absent.csv"))
    with pytest.raises(InputError, match=r'pip install "\.\[vision\]"'):
        read_images(str(pets))
