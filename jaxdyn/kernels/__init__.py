"""Pure JAX for one cell: no I/O and no threads."""
