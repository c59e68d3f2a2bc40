"""The key that signs a registry's NRTMv4 notification files (draft-ietf-grow-nrtm-v4-11 §9.6)."""

from pathlib import Path
from typing import Any

from irrmirror.download.rules import shown
from irrmirror.errors import UsageError
from irrmirror.registries import nrtm4_files
from irrmirror.registries.nrtm4_files import Nrtm4Error
from irrmirror.registries.registry import Registry, digest_of

_MAX_KEY_BYTES = 64 << 10


def read_key(location: str, setting: str) -> str | None:
    """Return the key in a file, or None if it is to be fetched from a URL."""
    if "://" in location:
        return None
    try:
        return nrtm4_files.canonical_public_key(Path(location).read_bytes())
    except (OSError, Nrtm4Error) as error:
        why = error.strerror if isinstance(error, OSError) else error
        raise UsageError(f"{setting}: {location}: {why}") from None


class SigningKey:
    """Decides which key has to sign a registry's notification files.

    A key from a URL is fetched once, and pinned. After that it changes only by a roll-over.
    """

    def __init__(self, registry: Registry, location: str) -> None:
        self._registry, self._location = registry, location
        self._configured = read_key(location, f"sources.{registry.name}.nrtm4_key")

    def first_key(self, state: dict[str, Any], fetches_again: bool) -> str:
        """Return the key that trust starts from."""
        if self._configured:
            return self._configured
        if state.get("key_location") == digest_of(self._location) and not fetches_again:
            return str(state["configured_key"])
        with self._registry.downloader() as downloader:
            data = downloader.read(self._location, _MAX_KEY_BYTES)
        try:
            return nrtm4_files.canonical_public_key(data)
        except Nrtm4Error as error:
            raise Nrtm4Error(f"{shown(self._location)}: {error}") from None

    def verified_payload(self, data: bytes, first_key: str, state: dict[str, Any]) -> bytes:
        """Return a notification file's payload if the current or the announced key has signed it.

        An announced key takes over when it first signs, and the old one is never accepted again.
        Such changes are written into `state`.
        """
        retired = state.setdefault("retired_keys", [])
        if state.get("configured_key") != first_key and first_key not in retired:
            state |= {"configured_key": first_key, "key": first_key, "next_key": None}
        state["key_location"] = digest_of(self._location)
        if payload := nrtm4_files.verified_payload(data, state["key"]):
            return payload
        successor = state.get("next_key")
        if successor and successor not in retired:
            payload = nrtm4_files.verified_payload(data, str(successor))
            if payload:
                retired.append(state["key"])
                state["key"] = successor
                return payload
        name = self._registry.name
        way_out = "put its new key into nrtm4_key"
        if not self._configured:
            way_out = f"`irrmirror source reload {name} --force` fetches its new key"
        raise Nrtm4Error(
            "the notification file is not signed by the key that we have for it. "
            f"If the registry confirms a change, {way_out}"
        )
