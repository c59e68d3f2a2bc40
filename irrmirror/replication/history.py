"""What a source's earlier transactions mean for its next one, apart from the objects.

The repository writes the label and the dependencies, and nobody else signs them. They reach a
verdict only through this class, which holds them to what the repository has said before.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Self

from irrmirror.store import Connection, summaries
from irrmirror.wire.body import Dependency
from irrmirror.wire.envelope import Label


@dataclass
class History:
    """A source's time, submitted texts and dependencies, as its transactions so far leave them."""

    time: datetime | None  # the latest label so far
    read_last_dependency: Callable[[str], int]
    # By the digest of a submitted text: the first transaction that carried it.
    carriers: dict[bytes, int] = field(default_factory=dict)
    last_dependencies: dict[str, int] = field(default_factory=dict)  # filled in on demand

    @classmethod
    def stored(cls, connection: Connection, source_id: int, at: int, time: datetime | None) -> Self:
        """Return the history at sequence number `at`, which reads the database on demand."""
        return cls(time, partial(summaries.last_dependency, connection, source_id, at=at))

    def time_of(self, label: Label) -> datetime:
        """Return a transaction's time: the latest of its label and the labels before it."""
        return max(label.timestamp, self.time or label.timestamp)

    def last_dependency(self, name: str) -> int:
        """Return the number at which the source last depended on another, or 0."""
        if name not in self.last_dependencies:
            self.last_dependencies[name] = self.read_last_dependency(name)
        return self.last_dependencies[name]

    def add(
        self, sequence: int, time: datetime, submission: bytes | None, claims: Iterable[Dependency]
    ) -> None:
        """Take account of one more transaction."""
        self.time = time
        if submission:
            self.carriers.setdefault(submission, sequence)
        self.last_dependencies.update((claim.source, claim.sequence) for claim in claims)
