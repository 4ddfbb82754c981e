"""The simulated and real data that the studies share, with their true values."""
