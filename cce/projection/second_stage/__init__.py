"""The second stage, which regresses each fraction's pseudo-outcome on the terms."""
