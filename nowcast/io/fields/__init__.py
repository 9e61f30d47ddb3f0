"""Satellite fields: any supported file in, one lazy dataset out."""

from nowcast.io.fields.dataset import open_fields

__all__ = ["open_fields"]
