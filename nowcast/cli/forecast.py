"""The forecast command."""
