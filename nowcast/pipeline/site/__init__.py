"""Jobs for one site, from its own measurements."""
