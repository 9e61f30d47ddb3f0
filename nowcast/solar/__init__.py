"""The sun: its position and the clear sky."""
