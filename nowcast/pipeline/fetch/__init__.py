"""Fetching open data."""
