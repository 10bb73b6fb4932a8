"""What a run has to say besides its table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Unpack

from eccf_cli.settings import Settings


@dataclass
class Journal:
    """Collects notes, warnings and inferred settings, and prints nothing.

    The command line substitutes a subclass that also shows them as they come.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=Settings)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            self.show("note", message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.show("warning", message)

    def record(self, **settings: Unpack[Settings]) -> None:
        """Keep settings for the run record."""
        self.settings.update(settings)
        self.show("detail", ", ".join(f"{key} = {value}" for key, value in settings.items()))

    def show(self, level: str, message: str) -> None:
        """Called once for each new message."""

    @contextmanager
    def progress(self, label: str, total: float | None) -> Iterator[Callable[[float], None]]:
        """Give a function to call with each amount of work done."""
        yield lambda amount: None
