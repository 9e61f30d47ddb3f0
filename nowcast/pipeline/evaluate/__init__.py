"""Scoring forecasts against observed fields and metered power."""
