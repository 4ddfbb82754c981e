"""The output formats, one to a file. Every format escapes names, so that they stay text."""
