"""Opens what the settings name: the database, the signing key, and each source with its keys."""

from contextlib import suppress
from datetime import UTC, datetime

from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.settings import Settings
from irrmirror.sources.source import Source, load_sources
from irrmirror.store.database import Database
from irrmirror.trust.signing import Signer, public_key
from irrmirror.trust.verification import Unverified, Verifier


def open_database(settings: Settings) -> Database:
    url = settings.node.database_url
    return Database(url.get_secret_value() if url else None, settings.node.state_dir)


def open_signer(settings: Settings) -> Signer | None:
    """Return the node's signing key after a test signature, or None if the settings name none."""
    node = settings.node
    if node.signing_key is None:
        return None
    if node.gnupg_home and not node.gnupg_home.is_dir():
        raise UsageError(f"node.gnupg_home: {node.gnupg_home} is not a folder")
    try:
        signer = Signer(node.signing_key, node.gnupg_home)
        probe = signer.sign(b"")  # better to find out now than at the first transaction
    except IrrmirrorError as error:
        raise UsageError(f"node.signing_key: {error}") from None
    result = Verifier(datetime.now(UTC), allow_weak=True).verify_armor(
        probe, [signer.certificate], [b""]
    )
    if isinstance(result, Unverified):
        raise UsageError(f"node.signing_key: mirrors would refuse it, as {result.reason}")
    return signer


def sources_with_own_key(settings: Settings) -> dict[str, Source]:
    """Load the sources, and open the signing key only if this node issues transactions.

    This is for commands that verify and do not sign, and so leave the keyring alone if they can.
    """
    is_repository = any(table.issues for table in settings.sources.values())
    signer = open_signer(settings) if is_repository else None
    return load_sources(settings, signer.certificate if signer else None)


def sources_with_own_public_key(settings: Settings) -> dict[str, Source]:
    """Load the sources with only the public part of the node's key, if that can be read.

    This is for commands that only read, and should work while the private key is out of reach.
    """
    node, own = settings.node, None
    with suppress(IrrmirrorError):
        own = public_key(node.signing_key, node.gnupg_home) if node.signing_key else None
    return load_sources(settings, own)
