"""Studies of time and memory, which write the tables in docs/performance.md."""
