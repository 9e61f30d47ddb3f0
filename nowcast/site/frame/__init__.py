"""A site's measurements, checked, on an even step, and with the sun beside them."""

from nowcast.site.frame.build import build_frame, read_frame

__all__ = ["build_frame", "read_frame"]
