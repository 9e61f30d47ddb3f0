"""What every layer shares: names, errors, settings, grids, times and seeds."""
