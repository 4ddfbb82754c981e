"""Overlap: whether each arm has rows like those that it must stand for."""
