"""From a raw table to its groups. `table.cluster` is the way in."""
