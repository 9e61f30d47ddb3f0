"""SolarSTEPS and SolarSTEPS-pa as their papers describe them, to compare with."""
