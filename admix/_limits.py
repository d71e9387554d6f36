"""Sizes past which admix refuses at once, set well above real use."""

MAX_COLUMNS = 1_000_000
MAX_COMPONENTS = 100_000
MAX_LINE_BYTES = 64 * 2**20
MAX_MODEL_BYTES = 8 * 2**30
