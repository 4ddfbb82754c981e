"""Other variables' means and shares in the fractions of an outcome, which need no model."""
