"""The nouns that the stages pass on: sample, grid, process and its integrals, and jumps."""
