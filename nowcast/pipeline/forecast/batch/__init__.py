"""Forecasts for many init times, written to one store."""
