"""The report of a site benchmark."""
