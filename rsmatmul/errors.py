"""These exceptions are the workers' faults. The caller's own mistakes raise ValueError, TypeError or OverflowError."""

from .report import Report


class DecodingError(Exception):
    """The workers' results do not establish the answer. `report` says who did what."""

    def __init__(self, message: str, report: Report | None = None) -> None:
        self.report = report or Report((), (), (), verified=False, threshold=0)
        super().__init__(message, self.report)

    def __str__(self) -> str:
        return str(self.args[0])


class NotEnoughResults(DecodingError):
    """Too few workers answered in time to determine the product."""


class CorruptionDetected(DecodingError):
    """Some results are wrong, and the rest are too few to make up for them."""
