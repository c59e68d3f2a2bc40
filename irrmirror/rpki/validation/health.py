"""How a run went, by trust anchor and by repository. It is a file, for `status` to read."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from irrmirror.durable import replacing, signature

MOST_PROBLEMS = 20  # of each weight, that are stored for a repository
_MOST_GATHERED = 10_000  # of each weight, in one run
POINT, OBJECT, WARNING = WEIGHTS = "point", "object", "warning"


@dataclass
class AnchorHealth:
    name: str
    state: str = (
        "current"  # or failing, or lost: with no payloads at all, or without whole branches
    )
    vrps: int = 0
    error: str | None = None

    def report(self, state: str, error: str) -> None:
        if self.state != "lost" and self.state != state:
            self.state, self.error = state, error


class Problems:
    """One repository's. Each weight has its own limit, so that warnings cannot hide the rest."""

    def __init__(self) -> None:
        self.listed: list[dict[str, Any]] = []
        self._counts: Counter[str] = Counter()
        self._warnings: dict[str, dict[str, Any]] = {}  # by their messages

    def add(self, weight: str, uri: str, message: str, contact: str | None = None) -> None:
        if weight == WARNING and message in self._warnings:  # a CA repeats its lapse in every file
            self._warnings[message]["count"] += 1
        elif self._counts[weight] < _MOST_GATHERED:
            self._counts[weight] += 1
            problem = {"weight": weight, "uri": uri, "message": message, "contact": contact}
            self.listed.append(problem | {"count": 1})
            if weight == WARNING:
                self._warnings[message] = self.listed[-1]


@dataclass
class RepositoryHealth:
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
        conditions = {
            "failing": not self.transport,
            "degraded": self.points_kept or self.points_lost,
            "fallback": self.error,
        }
        return next((name for name, holds in conditions.items() if holds), "current")


@dataclass
class Health:
    inputs: str = ""  # the settings and the TALs' dates
    tals: str = ""  # the setting that it and the output are of
    finished_at: float = 0
    seconds: float = 0
    error: str | None = None  # of a run that has not got to its end
    verified: int = 0  # files
    stale_vrps: int = 0  # those of the last good copies that have expired
    anchors: list[dict[str, Any]] = field(default_factory=list)
    repositories: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Health":
        path = folder / "health.json"
        try:
            return cls(**_parsed(path, signature(path)))
        except (OSError, TypeError, ValueError):
            return cls()

    def write(self, folder: Path) -> None:
        brief = [each | {"problems": _first(each["problems"])} for each in self.repositories]
        with replacing(folder / "health.json") as file:
            file.write(json.dumps(vars(self) | {"repositories": brief}).encode())

    def take(self, anchors: list[AnchorHealth], repositories: list[RepositoryHealth]) -> None:
        self.anchors = list(map(asdict, anchors))
        self.repositories = [
            {"uri": each.uri, "state": each.state} | vars(each) | {"problems": each.problems.listed}
            for each in sorted(repositories, key=lambda each: each.uri)
        ]

    @property
    def has_lost_an_anchor(self) -> bool:
        return any(each["state"] == "lost" for each in self.anchors)

    def faults(self) -> Iterator[str]:
        """Those that need the operator. Some repository or other is always broken."""
        if self.error:
            yield f"validation has failed: {self.error}"
        for each in self.anchors:
            if each["error"]:
                yield f"trust anchor {each['name']}: {each['error']}"


@lru_cache(maxsize=1)
def _parsed(path: Path, _signature: object) -> Any:
    """It can have megabytes, and a node looks at it twice a second."""
    return json.loads(path.read_bytes())


def _first(problems: list[dict[str, Any]]) -> list[dict[str, Any]]:
    by_weight = ([each for each in problems if each["weight"] == weight] for weight in WEIGHTS)
    return [each for listed in by_weight for each in listed[:MOST_PROBLEMS]]


def described(problem: dict[str, Any]) -> str:
    contact = f"; contact: {problem['contact']}" if problem["contact"] else ""
    others = f" (and {problem['count'] - 1:,} more)" if problem.get("count", 1) > 1 else ""
    return f"{problem['uri']}{others}: {problem['message']}{contact}"
