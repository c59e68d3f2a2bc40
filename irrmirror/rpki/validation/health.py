"""How a run went, by trust anchor and by repository. It is a file, for `status` to read."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from irrmirror.durable import replacing, signature
from irrmirror.reports.rpki import AnchorStatus, Problem, RepositoryStatus

MOST_PROBLEMS = 20  # of each weight, that are stored for a repository
_MOST_GATHERED = 10_000  # of each weight, in one run
POINT, OBJECT, WARNING = WEIGHTS = "point", "object", "warning"


@dataclass
class AnchorHealth:
    """How a trust anchor is faring during a run."""

    name: str
    state: str = "current"  # or failing; or lost, if it lacks all payloads or whole branches
    vrps: int = 0
    error: str | None = None

    def report(self, state: str, error: str) -> None:
        """Note a fault. The first of the gravest kind is kept."""
        if self.state != "lost" and self.state != state:
            self.state, self.error = state, error


class Problems:
    """One repository's problems, with a limit for each weight, so that warnings hide no others."""

    def __init__(self) -> None:
        self.listed: list[Problem] = []
        self._counts: Counter[str] = Counter()
        self._warnings: dict[str, Problem] = {}  # by their messages

    def add(self, weight: str, uri: str, message: str, contact: str | None = None) -> None:
        if weight == WARNING and message in self._warnings:  # a CA repeats its lapse in every file
            self._warnings[message].count += 1
        elif self._counts[weight] < _MOST_GATHERED:
            self._counts[weight] += 1
            problem = Problem(weight=weight, uri=uri, message=message, contact=contact, count=1)
            self.listed.append(problem)
            if weight == WARNING:
                self._warnings[message] = problem


@dataclass
class RepositoryHealth:
    """How a repository is faring during a run."""

    uri: str
    transport: str | None = None  # the one that has worked
    serial: int | None = None
    last_contact: str | None = None
    seconds: float = 0
    error: str | None = None
    points: int = 0
    points_kept: int = 0  # whose fetch has failed, so that the last good copy serves
    points_lost: int = 0  # of which no good copy is left
    valid: int = 0
    invalid: int = 0
    vrps: int = 0
    problems: Problems = field(default_factory=Problems)

    @property
    def state(self) -> str:
        if not self.transport:
            return "failing"
        if self.points_kept or self.points_lost:
            return "degraded"
        return "fallback" if self.error else "current"

    def status(self) -> RepositoryStatus:
        derived = {"state": self.state, "problems": self.problems.listed}
        return RepositoryStatus.model_validate(vars(self) | derived)


@dataclass
class Health:
    """The outcome of a run."""

    inputs: str = ""  # the settings and the TALs' dates
    tals: str = ""  # the setting that it and the output are of
    finished_at: float = 0
    seconds: float = 0
    error: str | None = None  # of a run that has not got to its end
    verified: int = 0  # files
    stale_vrps: int = 0  # those of the last good copies that have expired
    anchors: list[AnchorStatus] = field(default_factory=list)
    repositories: list[RepositoryStatus] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Health":
        """Return what the last run has left, or an empty one."""
        path = folder / "health.json"
        try:
            return replace(_parsed(path, signature(path)))
        except (OSError, LookupError, TypeError, ValueError):
            return cls()

    def write(self, folder: Path) -> None:
        lists = {
            "anchors": [anchor.as_json() for anchor in self.anchors],
            "repositories": [_in_brief(repository).as_json() for repository in self.repositories],
        }
        with replacing(folder / "health.json") as file:
            file.write(json.dumps(vars(self) | lists).encode())

    def take(self, anchors: list[AnchorHealth], repositories: list[RepositoryHealth]) -> None:
        """Record how they have fared, at the end of a run."""
        self.anchors = [AnchorStatus(**vars(anchor)) for anchor in anchors]
        in_order = sorted(repositories, key=lambda repository: repository.uri)
        self.repositories = [repository.status() for repository in in_order]

    @property
    def has_lost_an_anchor(self) -> bool:
        return any(anchor.state == "lost" for anchor in self.anchors)

    def faults(self) -> Iterator[str]:
        """Yield the faults that need the operator. Some repository or other is always broken."""
        if self.error:
            yield f"validation has failed: {self.error}"
        for anchor in self.anchors:
            if anchor.error:
                yield f"trust anchor {anchor.name}: {anchor.error}"


@lru_cache(maxsize=1)
def _parsed(path: Path, _signature: object) -> Health:
    """Read the file once for each change. It can be large, and a node looks twice a second."""
    stored = json.loads(path.read_bytes())
    stored["anchors"] = [AnchorStatus(**anchor) for anchor in stored["anchors"]]
    stored["repositories"] = [RepositoryStatus(**values) for values in stored["repositories"]]
    return Health(**stored)


def _in_brief(repository: RepositoryStatus) -> RepositoryStatus:
    """Keep only the first problems of each weight."""
    first = []
    for weight in WEIGHTS:
        alike = [problem for problem in repository.problems if problem.weight == weight]
        first += alike[:MOST_PROBLEMS]
    return repository.model_copy(update={"problems": first})
