"""Run a loop over many cells: in plain JAX, or tuned for a CPU or a GPU."""
