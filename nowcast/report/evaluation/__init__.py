"""The report of an evaluation, after sections 5.2 and 5.3 of Lanzilao and Meyer (2026)."""

from nowcast.report.evaluation.document import write_report

__all__ = ["write_report"]
