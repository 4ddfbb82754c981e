"""What users get back: fits, contributions and one-sample decompositions."""
