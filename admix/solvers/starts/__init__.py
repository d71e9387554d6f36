"""Starting parameters."""
