"""What the reader tells its user."""

import warnings

from ...basics.errors import PmpWarning


class Remarks:
    """Notes say what was chosen. Warnings say what may be lost or wrong."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        warnings.warn(text, PmpWarning, stacklevel=4)
