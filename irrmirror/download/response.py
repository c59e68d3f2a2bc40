"""What a request asks for and gets, whichever protocol carries it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

# What tells a server which version of a file we have. It is stored, so it has to fit into JSON.
Validators = dict[str, str]


class Resumption(NamedTuple):
    """A request for the rest of a file from `offset`, provided that it is still this version."""

    offset: int
    version: str


@dataclass
class Response:
    """A file whose body is ready to be read."""

    read: Callable[[], bytes]  # some more of the body, or nothing at its end
    close: Callable[[], None]
    length: int | None = None  # of what `read` will give
    validators: Validators = field(default_factory=dict)
    version: str | None = None  # by which it can be resumed
    modified: float | None = None
    is_gzip: bool = False


class Redirection(NamedTuple):
    """The server says that the file is at another location."""

    location: str


class Unchanged:
    """The file is the one that the validators stand for."""
