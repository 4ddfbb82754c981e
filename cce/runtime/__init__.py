"""How work is run: threads, progress and pickling."""
