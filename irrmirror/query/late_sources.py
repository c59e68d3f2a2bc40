"""Which sources the default queries wait for.

At a node's first start they wait for all, or a filter would lack a registry. A source that is added
once the node answers is *late*: it joins when it is loaded, and until then nothing changes.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

from irrmirror.durable import private_folder, replacing
from irrmirror.query.scope import Scope
from irrmirror.settings import PSEUDO_SOURCE, Settings
from irrmirror.store.sources import SourceState

_FILE = "joining.json"


class _SourceNames(NamedTuple):
    """The content of the file: all sources in the last settings, and the late ones among them."""

    known: list[str]
    late: list[str]


def late_sources(settings: Settings, states: Mapping[str, SourceState]) -> frozenset[str]:
    """Return the sources that need not be waited for. The RPKI's pseudo-source can be one."""
    known, late = _read_file(settings)
    new = set(settings.source_names) - set(known)
    earlier = [name for name in Scope.of(settings).sources if name in known and name not in late]
    has_data = any(states[name].started for name in settings.sources if name in known)
    is_answering = has_data and all(
        states[name].started or not settings.sources[name].has_upstream for name in earlier
    )
    if is_answering:
        return frozenset([*late, *new])
    return frozenset(late)


def remember(settings: Settings, states: Mapping[str, SourceState], has_roas: bool) -> None:
    """Write down which sources are known, and which are still late.

    Call it whenever a node takes up settings.
    """
    loaded = {name for name in settings.sources if states[name].started}
    if has_roas:
        loaded.add(PSEUDO_SOURCE)
    late = late_sources(settings, states).intersection(settings.source_names) - loaded
    names = _SourceNames(settings.source_names, sorted(late))
    if names != _read_file(settings):
        with replacing(private_folder(settings.node.state_dir) / _FILE) as file:
            file.write(json.dumps(names._asdict()).encode())


def awaited(scope: Scope, states: Mapping[str, SourceState], late: frozenset[str]) -> list[str]:
    """Return the sources without which a query in this scope gets no answer."""
    empty = [name for name in scope.sources if not states[name].started]
    if len(empty) == len(scope.sources) or not scope.is_usual:
        return empty
    sources = scope.settings.sources
    return [name for name in empty if sources[name].has_upstream and name not in late]


def _read_file(settings: Settings) -> _SourceNames:
    try:
        return _SourceNames(**json.loads((settings.node.state_dir / _FILE).read_bytes()))
    except (OSError, TypeError, ValueError):
        return _SourceNames([], [])
