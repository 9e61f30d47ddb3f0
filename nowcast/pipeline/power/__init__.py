"""Fitting a fleet's power models, and its terrain horizons."""
