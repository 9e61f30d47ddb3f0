"""Nowcasters: past clear-sky index in, members out."""
