"""Jobs that learn a model: train, tune and calibrate."""
