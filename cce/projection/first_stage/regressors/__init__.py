"""The columns that the first stage regresses on: terms, unit effects, and their expansion."""
