"""The kinds of standard error, and the choice among them."""
