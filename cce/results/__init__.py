"""The results that users get back, such as fits, scenarios, gaps and contributions."""
