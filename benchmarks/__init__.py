"""Studies of accuracy and speed, which write their figures into docs/ and results.md.

The studies are in accuracy/ and speed/, and none imports another. What they share is in
populations/ and harness/. `make benchmarks` runs them all.
"""
