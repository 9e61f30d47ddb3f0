"""Synthetic weather, NWP and production, for demos, tests and benchmarks."""
