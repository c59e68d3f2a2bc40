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
    source: str
    find: Callable[[ObjectId], Version | None]  # as things stood before the submission

    def of_changes(self, changes: Sequence[Change], sequence: int | None) -> list[Letter]:
        """The old version decides who is told, so that nobody can be cut out unnoticed."""
        concerns: defaultdict[str, list[Change]] = defaultdict(list)
        for change in changes:
            if version := change.before or change.after:
                listed = version.obj.values("notify") + self._of(version.names("mnt-by"), "mnt-nfy")
                for address in self._addresses(listed):
                    concerns[address].append(change)
        where = f"{self.source} {sequence}" if sequence else self.source
        opening = f"These changes have been made in {where}. You are listed in notify or mnt-nfy."
        return _letters(concerns, f"{where}: changed", opening)

    def of_attempt(self, changes: Sequence[Change], findings: Sequence[Finding]) -> list[Letter]:
        concerns: defaultdict[str, list[Change]] = defaultdict(list)
        for change, finding in zip(changes, findings, strict=False):
            if isinstance(finding, Refused):
                for address in self._addresses(self._of(finding.maintainers, "upd-to")):
                    concerns[address].append(change)
        opening = (
            f"Somebody has tried to make these changes in {self.source} without your maintainer's "
            "authentication. Nothing was changed. You are listed in its upd-to."
        )
        return _letters(concerns, f"{self.source}: refused", opening)

    def _named(self, class_name: str, name: Name) -> Version | None:
        try:
            object_id = ObjectId(class_name, parse_key(class_name, name.key)[0])
        except RpslError:
            return None
        return self.find(object_id) if name.source == self.source else None

    def _of(self, maintainers: Sequence[Name], attribute: str) -> list[str]:
        found = (self._named("mntner", name) for name in maintainers[:MOST_RECIPIENTS])
        return [value for each in found if each for value in each.obj.values(attribute)]

    def _addresses(self, values: list[str]) -> list[str]:
        """RFC 2769 appendix D: a NIC handle stands for its owner's e-mail."""
        addresses = []
        for value in values[:MOST_RECIPIENTS]:
            if "@" in value:
                addresses.append(value)
                continue
            name = Name.parse(value, self.source)
            if contact := self._named("role", name) or self._named("person", name):
                addresses += contact.obj.values("e-mail")[:1]
        return list(dict.fromkeys(filter(is_mailbox, addresses)))


def _letters(concerns: dict[str, list[Change]], subject: str, opening: str) -> list[Letter]:
    letters = []
    for address, changes in list(concerns.items())[:MOST_RECIPIENTS]:
        more = f" and {len(changes) - 1} more" * (len(changes) > 1)
        body = b"\n".join([opening.encode() + b"\n", *_accounts(changes)])
        letters.append(Letter(address, f"{subject}: {changes[0]}{more}", body))
    return letters


def _accounts(changes: Iterable[Change]) -> Iterator[bytes]:
    room = _MOST_BYTES
    for change in changes:
        account = f"--- {change}\n".encode()
        for heading, version in ((b"Before", change.before), (b"After", change.after)):
            if version and len(version.obj.text) < room:
                account += b"\n%s:\n\n%s" % (heading, masked(version.obj.text))
        yield account
        if (room := room - len(account)) <= 0:
            yield b"The rest is left out for its length.\n"
            return
