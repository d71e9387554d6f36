"""The loops over rows. They choose the kernel and the chunks, and add up over processes."""
