"""Reads the JSON or CSV that validators write. A bad payload is dropped and counted."""

import base64
import bz2
import gzip
import json
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from irrmirror.errors import IrrmirrorError, quoted
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.csv_exports import CsvError, is_csv, rows
from irrmirror.rpki.payloads import Aspa, PayloadError, RouterKey, Vrp
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.numbers import parse_as_number, parse_prefix
from irrmirror.rpsl.times import parse_moment
from irrmirror.textfile import unmarked

MAX_EXPORT_BYTES = 512 << 20  # the global table takes 75 MB

_CLOCK_TOLERANCE_SECONDS = 3600
_MAX_LENGTH_NAMES = ("maxLength", "max_length", "maxlength", "max-length", "maxPrefixLength")


class ExportError(IrrmirrorError):
    """The file as a whole cannot be used."""


class _CompactVrp(NamedTuple):
    """A VRP that has been read, as the collection's marked record and its expiry."""

    marked: bytes
    expires: float | None


def read_export(path: Path, into: Collection, dated: float, max_age: float) -> float | None:
    """Add a file's payloads to a collection. Return when it was made, if it says so.

    A payload without an expiry of its own lasts for `max_age` from then, or else from `dated`.
    """

    def is_in_date(expires: float | None) -> bool:
        return into.is_in_date((generated or dated) + max_age if expires is None else expires)

    document = _read_document(path, into)
    if not isinstance(document, dict) or not isinstance(document.get("roas"), list):
        raise ExportError('it has no list of "roas"')
    generated = _generated_at(document.get("metadata"))
    if generated and generated > into.now + _CLOCK_TOLERANCE_SECONDS:
        raise ExportError("it is dated in the future, so its payloads would never expire")
    for name, items, read in _payload_lists(document):
        for number, item in enumerate(items):
            try:
                if isinstance(item, _CompactVrp) and name == "roas":
                    if is_in_date(item.expires):
                        into.add_marked(item.marked)
                elif not isinstance(item, dict):
                    raise PayloadError("it is no such payload")
                else:
                    payload = read(item)
                    payload.record()  # raises if it must not reach a router
                    if is_in_date(_expires(item)):
                        into.add(payload, _anchor(item))
            except (PayloadError, RpslError) as error:
                into.drop(f"{name}[{number}]", error)
    return generated


def _read_document(path: Path, collection: Collection) -> Any:
    """Parse a file of JSON or CSV. Each good VRP in the result is a `_CompactVrp`."""
    expiries: dict[float, float] = {}  # so that equal times share one object

    def compact(item: dict[str, Any]) -> object:
        """Pack a VRP as soon as it is parsed, or the table would take several times the memory."""
        if "prefix" in item:
            with suppress(PayloadError, RpslError):
                marked, expires = collection.marked(_vrp(item), _anchor(item)), _expires(item)
                if expires:
                    expires = expiries.setdefault(expires, expires)
                return _CompactVrp(marked, expires)
        return item

    text = _read_text(path)
    if not is_csv(text):
        return parse_json(text, compact)
    try:
        return {"roas": [compact(row) for row in rows(text)]}
    except CsvError as error:
        raise ExportError(str(error)) from None


def parse_json(
    text: str,
    on_object: Callable[[dict[str, Any]], object] | None = None,
    on_pairs: Callable[[list[tuple[str, Any]]], object] | None = None,
) -> Any:
    """Parse JSON with the hooks of `json.loads`. Raise `ExportError` with the likely cause."""
    try:
        return json.loads(text, object_hook=on_object, object_pairs_hook=on_pairs)
    except RecursionError:
        raise ExportError("it is nested too deeply") from None
    except ValueError as error:
        start = text[:200].lstrip()[:1]
        causes = {"": "it is empty", "<": "it is an HTML page, probably an error message"}
        raise ExportError(causes.get(start, f"it is cut off, or no JSON: {error}")) from None


def _read_text(path: Path) -> str:
    """Return a file's text, unpacked if it is gzip or bzip2."""
    with path.open("rb") as file:
        head = file.read(3)
    opener: Any = open
    if head[:2] == b"\x1f\x8b":
        opener = gzip.open
    elif head == b"BZh":
        opener = bz2.open
    try:
        with opener(path, "rb") as file:
            data = file.read(MAX_EXPORT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ExportError(f"it is damaged or cut off: {error}") from None
    if len(data) > MAX_EXPORT_BYTES:
        raise ExportError(f"it unpacks to more than {MAX_EXPORT_BYTES >> 20} MiB")
    return unmarked(data).decode("utf-8", "replace")


_PayloadList = tuple[str, list[Any], Callable[[dict[str, Any]], Vrp | RouterKey | Aspa]]


def _payload_lists(document: dict[str, Any]) -> list[_PayloadList]:
    """Return each list of payloads: its name, its items, and the function that reads an item."""
    by_family = document.get("provider_authorizations")  # as some releases of rpki-client have it
    named = document | (by_family if isinstance(by_family, dict) else {})
    readers = {"roas": _vrp, "bgpsec_keys": _key, "routerKeys": _key}
    lists: list[_PayloadList] = []
    for name, read in (readers | dict.fromkeys(("aspas", "ipv4", "ipv6"), _aspa)).items():
        items = named.get(name) or []
        if not isinstance(items, list):
            raise ExportError(f'its "{name}" is no list')
        lists.append((name, items, read))  # type: ignore[arg-type]
    return lists


def _generated_at(metadata: object) -> float | None:
    """Return when the file was made, under any of the names that validators use for that."""
    fields = metadata if isinstance(metadata, dict) else {}
    for name in ("buildtime", "generatedTime"):
        with suppress(RpslError):
            if (moment := parse_moment(str(fields.get(name))).timestamp()) > 0:
                return moment
    stamp = fields.get("generated")
    return stamp if type(stamp) is int and 0 < stamp < 1 << 36 else None


def _expires(item: dict[str, Any]) -> float | None:
    """Return when a payload expires, if the file says so.

    One that comes from several signed objects lasts until the last of them expires.
    """
    expires = item.get("expires")
    if expires is None and (objects := _signed_objects(item)):
        ends = [_not_after(signed_object) for signed_object in objects]
        return None if None in ends else max(filter(None, ends))
    if expires is None or (type(expires) in (int, float) and 0 <= expires < 1 << 38):
        return expires
    raise PayloadError("its expiry is no time")


def _signed_objects(item: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the signed objects behind a payload, which Routinator's jsonext lists."""
    listed = item.get("source")
    if not isinstance(listed, list):
        return []
    return [entry for entry in listed if isinstance(entry, dict)]


def _not_after(signed_object: dict[str, Any]) -> float | None:
    periods = (signed_object.get(name) for name in ("validity", "chainValidity"))
    ends = (period.get("notAfter") for period in periods if isinstance(period, dict))
    return min((_timestamp(str(end)) for end in ends if end), default=None)


@lru_cache(maxsize=1 << 16)
def _timestamp(text: str) -> float:
    return max(1, parse_moment(text).timestamp())


def _anchor(item: dict[str, Any]) -> str:
    """Return the name of a payload's trust anchor, or "" if the file does not give it."""
    anchor = item.get("ta")
    if not anchor:
        signed_objects = _signed_objects(item)
        anchor = signed_objects[0].get("tal") if signed_objects else None
    return anchor if isinstance(anchor, str) else ""


def _asn(value: object) -> int:
    if type(value) is int and 0 <= value < 1 << 32:
        return value
    if isinstance(value, dict) and "asid" in value:  # a provider, in early releases of rpki-client
        value = value["asid"]
    text = str(value).removesuffix(".0")
    return parse_as_number(f"AS{text}" if text.isdigit() else text)


def _vrp(item: dict[str, Any]) -> Vrp:
    span = parse_prefix(str(item.get("prefix")))
    if (max_length := item.get("maxLength")) is None:
        max_length = next((item[name] for name in _MAX_LENGTH_NAMES if name in item), span.length)
    if type(max_length) is not int:
        if not (digits := re.fullmatch(r"([0-9]{1,3})(?:\.0)?", str(max_length))):
            raise PayloadError(f"its maxLength {quoted(str(max_length))} is no whole number")
        max_length = int(digits[1])
    return Vrp(span, max_length, _asn(item.get("asn")))


def _key(item: dict[str, Any]) -> RouterKey:
    try:
        ski = bytes.fromhex((item.get("ski") or item["SKI"]).replace(":", ""))
        key = from_base64(item.get("pubkey") or item["routerPublicKey"])
    except (AttributeError, KeyError, ValueError):
        raise PayloadError("its SKI or its key is missing or unreadable") from None
    return RouterKey(ski, key, _asn(item.get("asn"))).checked()


def _aspa(item: dict[str, Any]) -> Aspa:
    customer, listed = _asn(item.get("customer_asid", item.get("customer"))), item.get("providers")
    if not (isinstance(listed, list) and listed):
        raise PayloadError("it has no providers")
    return Aspa.united(customer, map(_asn, listed))


def from_base64(text: str) -> bytes:
    """Decode Base64 in the standard or the URL-safe alphabet, with or without padding."""
    bare = text.rstrip("=")
    return base64.b64decode(bare + "=" * (-len(bare) % 4), b"-_", validate=True)
