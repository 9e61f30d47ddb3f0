"""A site's measurements, checked, on an even step, and with the sun beside them."""

from nowcast.site.frame.build import build_frame, read_frame
from nowcast.site.frame.sensor import as_read, in_hindsight

__all__ = ["as_read", "build_frame", "in_hindsight", "read_frame"]
