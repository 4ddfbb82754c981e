"""What all the results share: their habits, their notes, and the lines above a table."""
