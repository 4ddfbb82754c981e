"""Studies of coverage, size and stability. Those at this level span several estimators."""
