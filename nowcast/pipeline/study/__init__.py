"""A whole comparison of models from one file of paths and choices."""
