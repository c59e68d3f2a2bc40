"""Adds, rolls and revokes the node's own keys, in every repository that it runs."""

import getpass
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from irrmirror.admin.settings_file import edit
from irrmirror.admin.trusted_keys import known_key, only_key
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.origination.rollover import KeyChange, Publication
from irrmirror.replication.opening import open_replicator
from irrmirror.replication.replicator import Replicator
from irrmirror.settings import Settings
from irrmirror.trust import signing
from irrmirror.trust.certificates import Certificate, with_revocation
from irrmirror.trust.gpg import GnupgError
from irrmirror.trust.signing import Signer


@dataclass(frozen=True, slots=True)
class Options:
    """What the operator has given to `keys add`, `keys roll` or `keys revoke`."""

    maintainer_keys: list[str]
    maintainer_home: Path | None
    ask_password: bool
    standby: Path | None = None  # a public key, in place of one that we make
    no_standby: bool = False
    successor: str | None = None
    revocation: Path | None = None
    force: bool = False


def add(settings: Settings, options: Options) -> list[str]:
    """Publish a stand-by key, and return what to tell the operator."""
    with _repositories(settings, options) as repositories:
        return repositories.publish(KeyChange())


def revoke(settings: Settings, key: str | None, options: Options) -> list[str]:
    """Revoke a key, or with None retire the one in use. Return what to tell the operator."""
    with _repositories(settings, options) as repositories:
        return repositories.revoke(key)


@contextmanager
def _repositories(settings: Settings, options: Options) -> Iterator["_Repositories"]:
    names = [name for name, source in settings.sources.items() if source.authoritative]
    if not names:
        raise UsageError(
            "no source is authoritative; a mirror has `keys trust` and `keys distrust`"
        )
    with open_replicator(settings) as replicator:
        yield _Repositories(settings, replicator, names, options)


@dataclass(frozen=True, slots=True)
class _Repositories:
    """All the repositories that this node runs. They share its one signing key."""

    settings: Settings
    replicator: Replicator
    names: list[str]
    options: Options

    @property
    def _home(self) -> Path | None:
        return self.settings.node.gnupg_home

    def revoke(self, typed: str | None) -> list[str]:
        assert self.replicator.signer is not None
        active = self.replicator.signer.certificate
        with self.replicator.database.writing() as connection:
            key = known_key(connection, self.names, typed) if typed else active
            trusted = self.replicator.writer(connection, self.names[0]).keys.point.trusted
            if self.options.successor:
                trusted = (known_key(connection, self.names, self.options.successor),)
        successor = None
        if key.fingerprint == active.fingerprint:
            others = [other for other in trusted if other.fingerprint != key.fingerprint]
            is_the_end = typed and self.options.force and not others  # RFC 5011 §6.6
            successor = None if is_the_end else self._successor(others)
        if self.options.revocation:
            revocation = self.options.revocation.read_bytes()
        else:
            revocation = signing.revocation(key.fingerprint, self._home, is_compromised=bool(typed))
        revoked = with_revocation(key, revocation)
        remarks = self.publish(KeyChange(revoked=revoked, successor=successor))
        signing.take_in(revoked, self._home)  # so that it cannot sign by mistake
        return remarks

    def _successor(self, candidates: list[Certificate]) -> Signer:
        for key in candidates:
            with suppress(GnupgError):
                return Signer(key.fingerprint, self._home)
        if candidates:
            raise IrrmirrorError(
                f"the keyring lacks the private half of the stand-by {candidates[0].fingerprint}"
            )
        raise IrrmirrorError(
            "there is no stand-by key to go on with; `irrmirror keys add` makes one"
        )

    def publish(self, change: KeyChange) -> list[str]:
        """Issue the change in all repositories or in none, and return what has happened."""
        options, told = self.options, []
        with ExitStack() as undo:
            change = replace(
                change,
                added=self._standby(undo),
                cosigners=[
                    partial(signing.sign_as_user, key=key, home=options.maintainer_home)
                    for key in options.maintainer_keys
                ],
                password=getpass.getpass().encode() if options.ask_password else None,
                force=options.force,
            )
            with self.replicator.database.writing() as connection:
                for name in sorted(self.names):
                    publication = Publication(connection, self.replicator, name, change)
                    told += [
                        f"It is published as {name} {publication.make()}.",
                        *publication.remarks,
                    ]
                if change.successor:
                    self._sign_with(change.successor.certificate.fingerprint)
                    undo.callback(self._sign_with, self.settings.node.signing_key)
            undo.pop_all()
        for path in (self.settings.path.with_name(f"{name}.asc") for name in self.names):
            if change.added and path.is_file():
                with path.open("a") as file:
                    file.write(f"\n{change.added.armor}")
                told.append(f"{path} now holds the new key too, for new mirrors.")
        return [*self._news(change), *told]

    def _standby(self, undo: ExitStack) -> Certificate | None:
        if self.options.standby or self.options.no_standby:
            return only_key(self.options.standby) if self.options.standby else None
        made = signing.generate_key(self._home, f"{self.settings.node.name} repository")
        undo.callback(signing.discard_key, made, self._home)
        return signing.public_key(made, self._home)

    def _sign_with(self, key: str | None) -> None:
        edit(self.settings.path, "node", lambda node: node.update(signing_key=key))

    def _news(self, change: KeyChange) -> Iterator[str]:
        if change.revoked:
            yield f"{change.revoked.fingerprint} is revoked."
        if change.successor:
            yield f"{change.successor.certificate.fingerprint} is now node.signing_key."
            if len(self.names) < len(self.settings.sources):
                yield "Nodes that trust our countersignatures or gateways need that key by hand."
        if change.added:
            yield f"{change.added.fingerprint} stands by; mirrors trust it after their hold-down."
            if not self.options.standby:
                yield "Its private half is in the node's keyring. It is safer on another machine."
