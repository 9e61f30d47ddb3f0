"""Pictures and the page of a forecast."""
