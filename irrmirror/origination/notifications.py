"""The mail that RFC 2622 §3.1 promises: `notify` and `mnt-nfy` on changes, `upd-to` on attempts."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from irrmirror.authorization.changes import Change
from irrmirror.authorization.findings import Finding, Refused
from irrmirror.rpsl.auth import masked
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.keys import ObjectId, parse_key
from irrmirror.rpsl.syntax import is_mailbox
from irrmirror.rpsl.versions import Name, Version
from irrmirror.store.outbox import Letter

MOST_RECIPIENTS = 100  # of one submission
_MOST_BYTES = 256 << 10  # of objects in one letter


@dataclass(frozen=True, slots=True)
class Notifications:
    """Writes the letters about one submission."""

    source: str
    find: Callable[[ObjectId], Version | None]  # as things stood before the submission

    def of_changes(self, changes: Sequence[Change], sequence: int | None) -> list[Letter]:
        """Return the letters to `notify` and `mnt-nfy` about changes that have been made.

        The old version decides who is told, so that nobody can be removed unnoticed.
        """
        changes_by_address: defaultdict[str, list[Change]] = defaultdict(list)
        for change in changes:
            if version := change.before or change.after:
                listed = version.obj.values("notify") + self._maintainer_values(
                    version.names("mnt-by"), "mnt-nfy"
                )
                for address in self._addresses(listed):
                    changes_by_address[address].append(change)
        where = f"{self.source} {sequence}" if sequence else self.source
        opening = f"These changes have been made in {where}. You are listed in notify or mnt-nfy."
        return _letters(changes_by_address, f"{where}: changed", opening)

    def of_attempt(self, changes: Sequence[Change], findings: Sequence[Finding]) -> list[Letter]:
        """Return the letters to the `upd-to` of maintainers whose consent was lacking."""
        changes_by_address: defaultdict[str, list[Change]] = defaultdict(list)
        for change, finding in zip(changes, findings, strict=False):
            if isinstance(finding, Refused):
                for address in self._addresses(
                    self._maintainer_values(finding.maintainers, "upd-to")
                ):
                    changes_by_address[address].append(change)
        opening = (
            f"Somebody has tried to make these changes in {self.source} without your maintainer's "
            "authentication. Nothing was changed. You are listed in its upd-to."
        )
        return _letters(changes_by_address, f"{self.source}: refused", opening)

    def _find_local(self, class_name: str, name: Name) -> Version | None:
        try:
            object_id = ObjectId(class_name, parse_key(class_name, name.key)[0])
        except RpslError:
            return None
        return self.find(object_id) if name.source == self.source else None

    def _maintainer_values(self, maintainers: Sequence[Name], attribute: str) -> list[str]:
        versions = (self._find_local("mntner", name) for name in maintainers[:MOST_RECIPIENTS])
        return [value for version in versions if version for value in version.obj.values(attribute)]

    def _addresses(self, values: list[str]) -> list[str]:
        """Return the valid mail addresses that these values stand for, each once.

        A NIC handle stands for its owner's e-mail (RFC 2769 appendix D).
        """
        addresses = []
        for value in values[:MOST_RECIPIENTS]:
            if "@" in value:
                addresses.append(value)
                continue
            name = Name.parse(value, self.source)
            if contact := self._find_local("role", name) or self._find_local("person", name):
                addresses += contact.obj.values("e-mail")[:1]
        return list(dict.fromkeys(filter(is_mailbox, addresses)))


def _letters(
    changes_by_address: dict[str, list[Change]], subject: str, opening: str
) -> list[Letter]:
    letters = []
    for address, changes in list(changes_by_address.items())[:MOST_RECIPIENTS]:
        more = f" and {len(changes) - 1} more" if len(changes) > 1 else ""
        body = b"\n".join([opening.encode() + b"\n", *_descriptions(changes)])
        letters.append(Letter(address, f"{subject}: {changes[0]}{more}", body))
    return letters


def _descriptions(changes: Iterable[Change]) -> Iterator[bytes]:
    """Yield each change with the object before and after, until the letter is full."""
    room = _MOST_BYTES
    for change in changes:
        description = f"--- {change}\n".encode()
        for heading, version in ((b"Before", change.before), (b"After", change.after)):
            if version and len(version.obj.text) < room:
                description += b"\n%s:\n\n%s" % (heading, masked(version.obj.text))
        yield description
        room -= len(description)
        if room <= 0:
            yield b"The rest is left out for its length.\n"
            return
