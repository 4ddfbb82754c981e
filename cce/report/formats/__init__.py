"""One file for each output format. Each escapes every name, so that it stays text."""
