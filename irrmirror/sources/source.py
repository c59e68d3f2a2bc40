"""A configured source: its settings, its repository's keys, and whom else it trusts."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from irrmirror.authorization.credentials import Credentials
from irrmirror.errors import UsageError
from irrmirror.settings import Settings, SourceSettings
from irrmirror.sources.views import Memory
from irrmirror.trust.anchors import Anchor, Policy
from irrmirror.trust.certificates import Certificate, read_key_file
from irrmirror.trust.gpg import GnupgError
from irrmirror.trust.packets import OpenPgpError
from irrmirror.trust.precomputed import Precomputed
from irrmirror.trust.verification import Verified, Verifier
from irrmirror.wire.body import Body
from irrmirror.wire.envelope import Envelope, RepositorySignature

Certificates = tuple[Certificate, ...]

_MOST_COUNTERSIGNATURES_TRIED = 8


@dataclass(frozen=True, slots=True)
class Source:
    """One source's settings, with the keys that they name loaded."""

    name: str
    settings: SourceSettings
    keys: Certificates  # from the settings; the stored trust point says which keys are trusted
    trusted: Mapping[str, Certificates] = field(default_factory=dict)  # countersigners' keys
    root: str | None = None  # the name of the root repository, unless this is it
    # A cache of the trust point's anchors, by the version of the keys in the store.
    remembered_anchors: dict[int, dict[str, Anchor]] = field(default_factory=dict, compare=False)
    # A cache of the objects that the last writer has read, by the state that it has committed.
    remembered_objects: dict[object, Memory] = field(default_factory=dict, compare=False)
    # Signatures and keys that a worker process has parsed and verified ahead.
    precomputed: Precomputed = field(default_factory=Precomputed, compare=False)

    @property
    def is_replicated(self) -> bool:
        """Whether it travels as RFC 2769 transactions."""
        return not self.settings.is_ordinary or self.settings.gateway

    @property
    def rechecks(self) -> bool:
        """Whether this node checks the authorization of the source's transactions itself."""
        return self.settings.authorization in ("rfc2725", "mnt-by") and not self.settings.gateway

    @property
    def countersigner_keys(self) -> Certificates:
        return tuple(key for keys in self.trusted.values() for key in keys)

    def may_depend_on(self, name: str) -> bool:
        return self.settings.depends_on is None or name in self.settings.depends_on

    def keeps(self, class_name: str) -> bool:
        return self.settings.keep_classes is None or class_name in self.settings.keep_classes

    def verifier(self, at: datetime) -> Verifier:
        """Return a verifier that judges signatures and keys as of the time `at`."""
        return Verifier(at, self.settings.allow_weak_keys, self.precomputed)

    def credentials(self, body: Body, at: datetime) -> Credentials:
        """Return the signatures and password claims in a transaction, to be judged as of `at`."""
        return Credentials(body, self.name, self.verifier(at), self.settings.allow_auth_none)

    def vouching(
        self, envelope: Envelope, at: datetime | None = None
    ) -> RepositorySignature | None:
        """Return the last valid countersignature of a trusted node (RFC 2769 §7.3 step 5)."""
        if not self.trusted:
            return None
        claimed = [
            signature
            for signature in envelope.countersignatures
            if signature.repository in self.trusted
        ]
        verifier = self.verifier(at or envelope.label.timestamp)
        for signature in reversed(claimed[-_MOST_COUNTERSIGNATURES_TRIED:]):
            keys = self.trusted[signature.repository]
            texts = envelope.countersigned_texts(signature)
            with suppress(GnupgError):
                if isinstance(verifier.verify_armor(signature.armor, keys, texts), Verified):
                    return signature
        return None


def key_policy(settings: SourceSettings) -> Policy:
    """Return a source's hold-down times, and whether it learns and promotes new keys."""
    return Policy(
        timedelta(seconds=settings.add_hold_down),
        timedelta(seconds=settings.remove_hold_down),
        learns=settings.key_updates,
        promotes=not settings.authoritative,  # a repository has only the keys that it is given
    )


def load_sources(settings: Settings, own_key: Certificate | None = None) -> dict[str, Source]:
    """Return the configured sources by name, with their key files read.

    An authoritative source, or one with a gateway, is signed by the node's `own_key`.
    """
    countersigners = {
        name: _read_keys(table.keys, f"countersigners.{name}.keys")
        for name, table in settings.countersigners.items()
    }
    sources, root = {}, settings.root
    for name, table in settings.sources.items():
        keys = _read_keys(table.keys, f"sources.{name}.keys")
        if own_key and table.issues:
            keys += (own_key,)
        trusted = {node_name: countersigners[node_name] for node_name in table.trust}
        sources[name] = Source(name, table, keys, trusted, None if name == root else root)
    return sources


def _read_keys(paths: list[Path], setting: str) -> Certificates:
    try:
        return tuple(key for path in paths for key in read_key_file(path))
    except OpenPgpError as error:
        raise UsageError(f"{setting}: {error}") from None
