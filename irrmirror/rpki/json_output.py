"""Writes payloads as JSON, laid out as rpki-client's."""

import base64
import json
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import cache
from typing import Any

from irrmirror.rpki.origin_validation import Roa
from irrmirror.rpki.payloads import Aspa, RouterKey
from irrmirror.rpsl.numbers import format_prefix
from irrmirror.rpsl.times import format_iso


def json_lines(
    made_at: float | None, roas: Iterable[Roa], keys: Iterable[RouterKey], aspas: Iterable[Aspa]
) -> Iterator[bytes]:
    """Yield the document, one payload at a time."""
    metadata = {"buildtime": format_iso(datetime.fromtimestamp(made_at, UTC))} if made_at else {}
    yield f'{{\n"metadata": {json.dumps(metadata)}'.encode()
    lists = {
        "roas": map(_roa_text, roas),
        "bgpsec_keys": map(json.dumps, map(key_as_json, keys)),
        "aspas": map(json.dumps, map(aspa_as_json, aspas)),
    }
    for name, texts in lists.items():
        yield f',\n"{name}": ['.encode()
        for number, text in enumerate(texts):
            yield f"{',' if number else ''}\n  {text}".encode()
        yield b"\n]"
    yield b"\n}\n"


def key_as_json(key: RouterKey) -> dict[str, Any]:
    encoded = base64.b64encode(key.key).decode()
    return {"asn": key.asn, "ski": key.ski.hex().upper(), "pubkey": encoded}


def aspa_as_json(aspa: Aspa) -> dict[str, Any]:
    return {"customer_asid": aspa.customer, "providers": aspa.providers}


_quoted = cache(json.dumps)


def _roa_text(roa: Roa) -> str:
    span, max_length, asn = roa.vrp
    fields = f'"asn": {asn}, "prefix": "{format_prefix(span)}", "maxLength": {max_length}'
    return f'{{{fields}, "ta": {_quoted(roa.anchor)}}}'
