"""Canonical fundamental skew-normal and skew-t components."""

from admix.models.skew.family import SkewNormal, SkewT

__all__ = ["SkewNormal", "SkewT"]
