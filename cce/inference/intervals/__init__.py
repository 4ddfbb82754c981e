"""From estimates and their spread to limits and p-values."""
