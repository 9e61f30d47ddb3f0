"""Blends and calibrations: nowcasters that wrap others."""
