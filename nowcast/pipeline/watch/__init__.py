"""Unattended operation."""
