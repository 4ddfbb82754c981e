"""Any frame or array in; checked numbers and labels out."""
