"""The fields command."""
