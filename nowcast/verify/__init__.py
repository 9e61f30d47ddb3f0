"""Scores, as sums that are divided once at the end."""
