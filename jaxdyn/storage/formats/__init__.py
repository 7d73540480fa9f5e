"""A writer for each kind of file. They go a slab at a time, so that size does not matter."""
