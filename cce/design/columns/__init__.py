"""Reading the columns of any frame or array, as checked numbers and labels."""
