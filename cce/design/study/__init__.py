"""The study: which rows are used, how they were sampled, and what their outcome is."""
