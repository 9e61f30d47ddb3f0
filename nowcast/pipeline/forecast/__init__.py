"""Forecasts: one, a batch of them, and their export."""
