"""Run kernels on a GPU. docs/gpu.md has the reasons, and what the compiler makes of them."""
