"""The report of a power fit."""
