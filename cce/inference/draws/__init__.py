"""Draws of the estimates: bootstrap refits, a survey's replicates, and normal draws."""
