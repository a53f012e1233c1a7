"""These exceptions are the workers' faults. The caller's own mistakes raise ValueError, TypeError or OverflowError."""

from __future__ import annotations

from .report import Report


class DecodingError(Exception):
    """The workers' results do not establish the answer. `report` says who did what."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message, report)
        self.report = report

    def __str__(self) -> str:
        return str(self.args[0])


class NotEnoughResults(DecodingError):
    """Too few workers answered in time to determine the product."""


def timed_out_without_report(message: str) -> NotEnoughResults:
    return NotEnoughResults(message, Report((), (), (), verified=False, threshold=0))


class CorruptionDetected(DecodingError):
    """Some results are wrong, and the rest are too few to make up for them."""
