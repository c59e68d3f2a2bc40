"""`show` and `history`."""

from irrmirror.cli.output import print_json, print_text
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.lookup.history import difference, operation, version_report
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.errors import UnknownClassError
from irrmirror.rpsl.keys import ObjectId, parse_key
from irrmirror.rpsl.schema import CLASSES
from irrmirror.rpsl.times import format_iso
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database
from irrmirror.sources.private_objects import PrivateObjects, referral
from irrmirror.sources.views import StoredView
from irrmirror.store import snapshots, sources, versions
from irrmirror.store.versions import HistoryEntry


def show(settings: Settings, source: str, class_name: str, key: str, at: int | None) -> None:
    name, object_id = settings.source_name(source), _object_id(class_name, key)
    with open_database(settings) as database, database.reading() as connection:
        state = sources.read(connection, name)
        sequence = state.sequence if at is None else at
        snapshots.require_known(connection, state, sequence)
        view, classes = (
            StoredView(connection, state, sequence, with_marked=True),
            settings.sources[name].private_classes,
        )
        version = PrivateObjects(connection, state, classes if at is None else ()).get(
            object_id, view
        )
        if (
            version is None
            and object_id.class_name in classes
            and not settings.sources[name].authoritative
        ):
            raise IrrmirrorError(referral(name, object_id.class_name, view))  # RFC 2769 appendix D
    if version is None:
        raise IrrmirrorError(f"{name} has no {object_id} at sequence {sequence}")
    print_text(masked(version.obj.text))


def history(settings: Settings, source: str, class_name: str, key: str, as_json: bool) -> None:
    name, object_id = settings.source_name(source), _object_id(class_name, key)
    listed = []
    previous: HistoryEntry | None = None
    with open_database(settings) as database, database.reading() as connection:
        for entry in versions.history(connection, sources.read(connection, name).id, object_id):
            before = previous.text if previous else None
            if as_json:
                listed.append(version_report(entry, before).as_json())
            else:
                print_text((b"\n" if previous else b"") + _as_diff(name, entry, before))
            previous = entry
    if previous is None:
        raise IrrmirrorError(f"{name} has never had {object_id}, as far as our history goes")
    if as_json:
        print_json(
            {
                "source": name,
                "class": object_id.class_name,
                "key": object_id.key,
                "versions": listed,
            }
        )


def _object_id(class_name: str, key: str) -> ObjectId:
    try:
        return ObjectId(class_name.lower(), parse_key(class_name.lower(), key)[0])
    except UnknownClassError as error:
        raise UsageError(f"{error} (there are: {', '.join(sorted(CLASSES))})") from None


def _as_diff(source: str, entry: HistoryEntry, before: bytes | None) -> bytes:
    how = operation(entry, before) + (" by snapshot" if entry.from_snapshot else "")
    heading = f"{source} {entry.sequence}  {format_iso(entry.timestamp)}  {how}  {entry.integrity}"
    return b"\n".join([heading.encode(), *difference(entry, before), b""])
