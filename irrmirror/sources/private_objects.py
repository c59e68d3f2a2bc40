"""The classes that a repository keeps to itself (RFC 2769 appendix D).

They live outside the log. Any that came in with a snapshot or a dump count until they are changed.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from irrmirror.authorization.changes import Change
from irrmirror.authorization.overlay import Overlay
from irrmirror.errors import printable
from irrmirror.rpsl.integrity import claimed_integrity
from irrmirror.rpsl.keys import ObjectId
from irrmirror.rpsl.objects import RpslObject
from irrmirror.rpsl.records import Record
from irrmirror.rpsl.versions import Version, View
from irrmirror.store import Connection, private
from irrmirror.store.sources import SourceState


def referral(source: str, class_name: str, view: View) -> str:
    """Return the message that tells a mirror's client where to ask for a private object."""
    repository = view.get(ObjectId("repository", source))
    addresses = repository.obj.values("query-address")[:3] if repository else []
    where = f" at {printable(' or '.join(addresses))[:300]}" if addresses else ""
    return f"{source} does not redistribute {class_name} objects; ask its repository{where}"


@dataclass(frozen=True, slots=True)
class PrivateObjects:
    """Reads and writes one source's private objects, which take precedence over public versions."""

    connection: Connection
    source: SourceState
    classes: Collection[str]

    def laid_over(self, public: View, records: Sequence[Record]) -> View:
        """Return the public view, with the private versions of these records laid over it."""
        view = Overlay(public)
        texts = private.read(self.connection, self.source.id, [record.id for record in records])
        for record in records:
            if record.id in texts:
                view.put(record, self._version(record.id, texts[record.id]))
        return view

    def get(self, object_id: ObjectId, public: View) -> Version | None:
        """Return an object's private version, or its public one if it has never been private."""
        if object_id.class_name in self.classes:
            texts = private.read(self.connection, self.source.id, [object_id])
            if object_id in texts:
                return self._version(object_id, texts[object_id])
        return public.get(object_id)

    def referring(self, public: Iterable[Version], references: list[str]) -> Iterator[Version]:
        """Yield the objects that have any of these references, public and private.

        `public` holds the public matches. Those that a private change has replaced are left out.
        """
        for version in public:
            is_private = version.id.class_name in self.classes
            if not (is_private and private.read(self.connection, self.source.id, [version.id])):
                yield version
        texts = private.referring(self.connection, self.source.id, references)
        for object_id, text in texts.items():
            if private_version := self._version(object_id, text):
                yield private_version

    def apply(self, changes: Sequence[Change], digest: bytes) -> None:
        """Store a submission's changes, and its digest so that a replay is recognised."""
        for change in changes:
            private.write(
                self.connection,
                self.source.id,
                change.record.id,
                change.after.obj if change.after else None,
            )
        private.remember(self.connection, self.source.id, digest)

    def _version(self, object_id: ObjectId, text: bytes | None) -> Version | None:
        if text is None:
            return None
        obj = RpslObject(text)
        return Version(
            self.source.name, object_id, obj, 0, claimed_integrity(obj.values("integrity"))
        )
