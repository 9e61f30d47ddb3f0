"""Horizons from terrain: one surface, and two ways of finding its skyline."""
