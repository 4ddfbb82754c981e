"""Bootstrap draws."""
