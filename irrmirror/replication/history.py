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
    time: datetime | None  # the latest label so far
    read_last_dependency: Callable[[str], int]
    carriers: dict[bytes, int] = field(default_factory=dict)  # who first carried a submitted text
    last_dependencies: dict[str, int] = field(default_factory=dict)  # as far as they were asked for

    @classmethod
    def stored(cls, connection: Connection, source_id: int, at: int, time: datetime | None) -> Self:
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
        self.time = time
        if submission:
            self.carriers.setdefault(submission, sequence)
        self.last_dependencies.update((claim.source, claim.sequence) for claim in claims)
