"""The code that all the results share: their methods, their notes, and the lines above a table."""
