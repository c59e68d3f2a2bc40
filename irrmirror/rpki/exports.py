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
    pass


class _Entry(NamedTuple):
    marked: bytes
    expires: float | None


def read_export(path: Path, into: Collection, dated: float, max_age: float) -> float | None:
    """Add a file's payloads to a collection. Return when it was made, if it says so.

    A payload without an expiry of its own lasts for `max_age` from then, or else from `dated`.
    """

    def compact(item: dict[str, Any]) -> object:
        """As soon as it is parsed, or the table would take several times the memory."""
        if "prefix" in item:
            with suppress(PayloadError, RpslError):
                marked, expires = into.marked(_vrp(item), _anchor(item)), _expires(item)
                return _Entry(marked, expires and moments.setdefault(expires, expires))
        return item

    def is_in_date(expires: float | None) -> bool:
        return into.is_in_date((generated or dated) + max_age if expires is None else expires)

    moments: dict[float, float] = {}
    text = _text(path)
    try:
        is_table = is_csv(text)
        document = {"roas": [*map(compact, rows(text))]} if is_table else parse_json(text, compact)
    except CsvError as error:
        raise ExportError(str(error)) from None
    del text
    if not isinstance(document, dict) or not isinstance(document.get("roas"), list):
        raise ExportError('it has no list of "roas"')
    generated = _generated(document.get("metadata"))
    if generated and generated > into.now + _CLOCK_TOLERANCE_SECONDS:
        raise ExportError("it is dated in the future, so its payloads would never expire")
    for name, items, read in _lists(document):
        for number, item in enumerate(items):
            try:
                if isinstance(item, _Entry) and name == "roas":
                    if is_in_date(item.expires):
                        into.add_marked(item.marked)
                elif not isinstance(item, dict):
                    raise PayloadError("it is no such payload")
                else:
                    (payload := read(item)).record()
                    if is_in_date(_expires(item)):
                        into.add(payload, _anchor(item))
            except (PayloadError, RpslError) as error:
                into.drop(f"{name}[{number}]", error)
    return generated


def parse_json(
    text: str,
    on_object: Callable[[dict[str, Any]], object] | None = None,
    on_pairs: Callable[[list[tuple[str, Any]]], object] | None = None,
) -> Any:
    try:
        return json.loads(text, object_hook=on_object, object_pairs_hook=on_pairs)
    except RecursionError:
        raise ExportError("it is nested too deeply") from None
    except ValueError as error:
        start = text[:200].lstrip()[:1]
        causes = {"": "it is empty", "<": "it is an HTML page, probably an error message"}
        raise ExportError(causes.get(start, f"it is cut off, or no JSON: {error}")) from None


def _text(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(3)
    opener: Any = gzip.open if head[:2] == b"\x1f\x8b" else bz2.open if head == b"BZh" else open
    try:
        with opener(path, "rb") as file:
            data = file.read(MAX_EXPORT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ExportError(f"it is damaged or cut off: {error}") from None
    if len(data) > MAX_EXPORT_BYTES:
        raise ExportError(f"it unpacks to more than {MAX_EXPORT_BYTES >> 20} MiB")
    return unmarked(data).decode("utf-8", "replace")


_List = tuple[str, list[Any], Callable[[dict[str, Any]], Vrp | RouterKey | Aspa]]


def _lists(document: dict[str, Any]) -> list[_List]:
    by_family = document.get("provider_authorizations")  # as some releases of rpki-client have it
    named = document | (by_family if isinstance(by_family, dict) else {})
    readers = {"roas": _vrp, "bgpsec_keys": _key, "routerKeys": _key}
    found: list[_List] = []
    for name, read in (readers | dict.fromkeys(("aspas", "ipv4", "ipv6"), _aspa)).items():
        if not isinstance(items := named.get(name) or [], list):
            raise ExportError(f'its "{name}" is no list')
        found.append((name, items, read))  # type: ignore[arg-type]
    return found


def _generated(metadata: object) -> float | None:
    found = metadata if isinstance(metadata, dict) else {}
    for name in ("buildtime", "generatedTime"):
        with suppress(RpslError):
            if (moment := parse_moment(str(found.get(name))).timestamp()) > 0:
                return moment
    stamp = found.get("generated")
    return stamp if type(stamp) is int and 0 < stamp < 1 << 36 else None


def _expires(item: dict[str, Any]) -> float | None:
    expires = item.get("expires")
    if expires is None and (objects := _made_from(item)):
        ends = [_not_after(signed_object) for signed_object in objects]
        return None if None in ends else max(filter(None, ends))
    if expires is None or (type(expires) in (int, float) and 0 <= expires < 1 << 38):
        return expires
    raise PayloadError("its expiry is no time")


def _made_from(item: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the signed objects behind a payload, which Routinator's jsonext lists."""
    listed = item.get("source")
    return [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []


def _not_after(signed_object: dict[str, Any]) -> float | None:
    periods = (signed_object.get(name) for name in ("validity", "chainValidity"))
    ends = (period.get("notAfter") for period in periods if isinstance(period, dict))
    return min((_timestamp(str(end)) for end in ends if end), default=None)


@lru_cache(maxsize=1 << 16)
def _timestamp(text: str) -> float:
    return max(1, parse_moment(text).timestamp())


def _anchor(item: dict[str, Any]) -> str:
    anchor = item.get("ta") or next((each.get("tal") for each in _made_from(item)), None)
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
    """In either alphabet, with or without padding."""
    bare = text.rstrip("=")
    return base64.b64decode(bare + "=" * (-len(bare) % 4), b"-_", validate=True)
