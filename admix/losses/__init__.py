"""Objectives and penalties. They add and scale: `NLL() + 0.5 * KLForward()`."""

from admix.losses.base import Loss
from admix.losses.chen_tan import ChenTan
from admix.losses.determinant import Determinant
from admix.losses.kl import KLBackward, KLForward
from admix.losses.likelihood import NLL, ROT

__all__ = ["NLL", "ROT", "ChenTan", "Determinant", "KLBackward", "KLForward", "Loss"]
