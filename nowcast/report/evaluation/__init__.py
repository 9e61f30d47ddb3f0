"""The report of an evaluation, after sections 5.2 and 5.3 of Lanzilao and Meyer (2026)."""
