"""Measured time series from tables: long or wide, one file or many, in memory or spooled to disk."""

from nowcast.io.series.options import ReadOptions
from nowcast.io.series.reader import read_series, spool_series
from nowcast.io.series.records import Records
from nowcast.io.series.sources import SeriesSource

__all__ = ["ReadOptions", "Records", "SeriesSource", "read_series", "spool_series"]
