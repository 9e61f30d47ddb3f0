"""What is learned or computed once and then stored: models, horizons and tuning studies."""
