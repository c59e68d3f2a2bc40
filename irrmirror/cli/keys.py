"""`keys list`, `trust` and `distrust`: which keys this node believes."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from irrmirror.cli.output import print_json, print_table
from irrmirror.errors import IrrmirrorError, UsageError, printable, quoted
from irrmirror.key_tracking.enrolment import enrol
from irrmirror.key_tracking.key_lists import listed_keys
from irrmirror.replication.opening import open_replicator
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import Settings
from irrmirror.settings.values import fingerprint
from irrmirror.sources.opening import open_database, sources_with_own_key
from irrmirror.sources.views import StoredView
from irrmirror.status.keys import key_health
from irrmirror.store import Connection, anchors, sources
from irrmirror.trust.anchors import TrustPoint
from irrmirror.trust.certificates import Certificate, read_key_file


def list_keys(settings: Settings, source: str | None, history: bool, as_json: bool) -> None:
    names = [_signed_source(settings, source)] if source else list(settings.sources)
    listed, notices = {}, []
    with open_database(settings) as database, database.writing() as connection:
        if not database.is_standby:
            enrol(connection, sources_with_own_key(settings))
        for name in (each for each in names if not settings.sources[each].is_ordinary):
            state = sources.read(connection, name)
            health = key_health(connection, state, settings.sources[name], datetime.now(UTC))
            listed[name] = (
                _history(connection, state.id)
                if history
                else [k.as_json() for k in health.statuses()]
            )
            notices += [f"{name}: {each}" for each in health.notices() if health.is_stuck]
    if as_json:
        print_json({"sources": listed})
    elif not any(listed.values()):
        print("No source has keys.")
    elif history:
        columns = "at", "sequence", "fingerprint", "state", "reason"
        rows = [[name, *(e[c] for c in columns)] for name, each in listed.items() for e in each]
        print_table([["SOURCE", *map(str.upper, columns)], *rows])
    else:
        rows = [
            [
                name,
                key["fingerprint"],
                key["state"],
                _left(key["seconds_left"]),
                key["since"],
                key["reason"],
            ]
            for name, keys in listed.items()
            for key in keys
        ]
        print_table([["SOURCE", "KEY", "STATE", "TIME LEFT", "SINCE", "REASON"], *rows])
    if notices and not as_json:
        print("", *map(printable, notices), sep="\n")


def _history(connection: Connection, source_id: int) -> list[dict[str, Any]]:
    return [
        {
            "at": format_iso(at),
            "sequence": sequence,
            "fingerprint": anchor.fingerprint,
            "state": anchor.state.value,
            "reason": anchor.why,
        }
        for at, sequence, anchor in anchors.history(connection, source_id)
    ]


def _left(seconds: int | None) -> str:
    if seconds is None:
        return "-"
    days, hours, minutes = seconds // 86400, seconds // 3600 % 24, seconds // 60 % 60
    return "due" if not seconds else f"{days}d {hours}h" if days else f"{hours}h {minutes}m"


def trust(settings: Settings, source: str, key: str) -> None:
    _decide(settings, source, key, TrustPoint.trust, "trusted")


def distrust(settings: Settings, source: str, key: str) -> None:
    _decide(settings, source, key, TrustPoint.distrust, "distrusted")


def _decide(
    settings: Settings,
    source: str,
    typed: str,
    decision: Callable[[TrustPoint, Certificate], None],
    result: str,
) -> None:
    name = _signed_source(settings, source)
    with open_replicator(settings) as replicator:
        with replicator.database.writing() as connection:
            key = _named_key(connection, name, typed)
            replicator.writer(connection, name).keys.apply(lambda point: decision(point, key))
        replicator.settle()
        progress = replicator.survey()[name]
    print(f"{key.fingerprint} is {result} for {name}, which is at {progress.sequence}.")


def _signed_source(settings: Settings, source: str) -> str:
    name = settings.source_name(source)
    if settings.sources[name].is_ordinary:
        raise UsageError(f"sources.{name} is an ordinary registry, and has no keys")
    return name


def _named_key(connection: Connection, name: str, typed: str) -> Certificate:
    if Path(typed).is_file():
        return only_key(Path(typed))
    return known_key(connection, [name], typed)


def only_key(path: Path) -> Certificate:
    key, *others = read_key_file(path)
    if others:
        raise UsageError(f"{path} holds more than one key")
    return key


def known_key(connection: Connection, names: Iterable[str], typed: str) -> Certificate:
    """One that these sources list or have listed. Anything short of a fingerprint can be forged."""
    try:
        wanted = fingerprint(typed)
    except ValueError:
        raise UsageError(f"{quoted(typed)} is neither a file nor a full fingerprint") from None
    for name in names:
        state = sources.read(connection, name)
        seen = [each.anchor.forms[-1] for each in reversed(anchors.history(connection, state.id))]
        for key in (
            *seen,
            *(listed_keys(StoredView(connection, state, state.sequence), name) or ()),
        ):
            if key.fingerprint == wanted:
                return key
    raise IrrmirrorError(f"we have not seen the key {wanted} there")
