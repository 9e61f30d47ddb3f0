"""The measurements of one site, from a table or from a provider's own format."""

from nowcast.io.site.data import ClearFile, Place, SiteData
from nowcast.io.site.options import SiteOptions
from nowcast.io.site.reader import SiteSource, read_site

__all__ = ["ClearFile", "Place", "SiteData", "SiteOptions", "SiteSource", "read_site"]
