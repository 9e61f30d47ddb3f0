"""The extreme learning machine; models/elm/README.md explains it."""

from nowcast.site.methods.elm.method import Elm

__all__ = ["Elm"]
