"""What the kernels are built with: compilation, and vector operations."""
