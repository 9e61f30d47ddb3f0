"""From irradiance to the power of stations, zones and the fleet."""
