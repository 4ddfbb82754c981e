"""The tools that the numba kernels are built with: compilation, and vector operations."""
