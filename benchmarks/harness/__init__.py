"""The tools of the studies: repeating samples, counting coverage, timing and publishing."""
