"""Zhang and Chen's convolutional feature extractor (their Table 4), trained on MNIST."""

import gzip
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

N_FEATURES = 50


def extractor() -> nn.Sequential:
    """From `(n, 1, 28, 28)` images to `(n, 50)` features, which are linear in the last layer."""
    return nn.Sequential(
        *(nn.Conv2d(1, 20, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(20, 50, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(800, 500), nn.ReLU(), nn.Linear(500, N_FEATURES)),
    )


def digit_features(folder: Path, epochs: int) -> dict[str, np.ndarray]:
    """Features and digits of the training and test images, and the network's test accuracy."""
    (images, digits), (test_images, test_digits) = _read(folder, "train"), _read(folder, "t10k")
    torch.manual_seed(0)
    body, head = extractor(), nn.Linear(N_FEATURES, 10)
    network = nn.Sequential(body, head).to(memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.01, momentum=0.9)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(64):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(images[batch]), digits[batch]).backward()
            optimizer.step()
    with torch.no_grad():
        x, test_x = (
            torch.cat([body(b) for b in part.split(256)]) for part in (images, test_images)
        )
        accuracy = (head(test_x).argmax(1) == test_digits).double().mean()
    found = {"x": x, "y": digits, "test_x": test_x, "test_y": test_digits, "accuracy": accuracy}
    return {name: values.numpy() for name, values in found.items()}


def _read(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    def values(kind: str, header_bytes: int) -> Tensor:
        data = gzip.decompress((folder / f"{part}-{kind}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(data, np.uint8, offset=header_bytes))

    return values("images-idx3", 16).reshape(-1, 1, 28, 28) / 255, values("labels-idx1", 8).long()
