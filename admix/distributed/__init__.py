"""Many processes: the torch.distributed group, each rank's share of files, and coresets."""

from admix.distributed.coresets import coreset, merge_coresets
from admix.distributed.group import world

__all__ = ["coreset", "merge_coresets", "world"]
