"""The measurements of one site, from a table or from a provider's own format."""

from nowcast.io.site.data import ClearFile, Place, SiteData
from nowcast.io.site.options import SiteKeywords, SiteOptions, given_keywords
from nowcast.io.site.reader import SiteSource, read_site

__all__ = ["ClearFile", "Place", "SiteData", "SiteKeywords", "SiteOptions", "SiteSource", "given_keywords", "read_site"]
