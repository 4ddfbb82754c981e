"""How work is run: compilation, threads, progress and pickling."""
