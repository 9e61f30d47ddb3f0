"""The default nowcaster; models/solarsteps/README.md explains it."""

from nowcast.models.solarsteps.model import SolarSteps

__all__ = ["SolarSteps"]
