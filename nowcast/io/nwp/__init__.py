"""Weather forecasts of ``ssrd``: GRIB, NetCDF or Zarr in, mean irradiance of each interval out."""

from nowcast.io.nwp.archive import NwpArchive, NwpRun, open_nwp

__all__ = ["NwpArchive", "NwpRun", "open_nwp"]
