"""Scores of forecasts for one site."""
