"""`rtr dump`. It needs no settings."""

import json
import ssl
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from irrmirror.errors import UsageError
from irrmirror.net.client_tls import tls_context
from irrmirror.rpki.json_output import aspa_as_json, key_as_json
from irrmirror.rpki.payloads import Aspa, RouterKey, Vrp
from irrmirror.rpki.pdus import Dialect
from irrmirror.rpki.rtr_client import Answer, Client, Payload
from irrmirror.rpsl.numbers import format_prefix
from irrmirror.settings import Address


def client(address: str, timeout: float, ca: Path | None, identity: Path | None) -> Client:
    try:
        where = Address.parse(address)
    except ValueError as error:
        raise UsageError(str(error)) from None
    tls = tls_context(ca) if ca or identity else None
    if tls and identity:
        try:
            tls.load_cert_chain(identity)
        except (OSError, ssl.SSLError):
            raise UsageError(f"{identity} holds no certificate with its key, in PEM") from None
    return Client(where, timeout, tls)


def dump(cache: Client, version: int, is_draft_09: bool, since: str | None, as_json: bool) -> None:
    answer = cache.ask(Dialect(version, is_draft_09), _position(since) if since else None)
    if as_json:
        document = {"metadata": _metadata(answer), **_lists(answer.announced)}
        print(json.dumps(document | ({"withdrawn": _lists(answer.withdrawn)} if since else {})))
        return
    for sign, payloads in (("+ " if since else "", answer.announced), ("- ", answer.withdrawn)):
        sys.stdout.writelines(f"{sign}{_line(each)}\n" for each in payloads)
    remarks = [
        f"version {answer.version}",
        f"session and serial {answer.session}:{answer.serial}",
        f"{len(answer.announced):,} announced",
        f"{len(answer.withdrawn):,} withdrawn",
        *["not in the order of 8210bis"] * (not answer.is_in_order),
    ]
    print(", ".join(remarks), file=sys.stderr)


def _position(text: str) -> tuple[int, int]:
    session, _, serial = text.partition(":")
    is_numeric = all(each.isdecimal() and len(each) <= 10 for each in (session, serial))
    if not (is_numeric and int(session) < 2**16 and int(serial) < 2**32):
        raise UsageError("--since takes SESSION:SERIAL, as an earlier dump has printed them")
    return int(session), int(serial)


def _line(payload: Payload) -> str:
    if isinstance(payload, Vrp):
        return str(payload)
    if isinstance(payload, RouterKey):
        return f"router-key AS{payload.asn} {payload.ski.hex().upper()}"
    return " ".join(["aspa", *(f"AS{each}" for each in (payload.customer, *payload.providers))])


def _metadata(answer: Answer) -> dict[str, Any]:
    position = {"version": answer.version, "session": answer.session, "serial": answer.serial}
    timers = answer.timers._asdict() if answer.timers else {}
    return position | timers | {"in_order": answer.is_in_order}


def _lists(payloads: Iterable[Payload]) -> dict[str, list[dict[str, Any]]]:
    """As rpki-client writes them, so that `rpki.vrps` can read them."""
    found: dict[str, list[dict[str, Any]]] = {"roas": [], "bgpsec_keys": [], "aspas": []}
    for payload in payloads:
        match payload:
            case Vrp(span, longest, asn):
                prefix = format_prefix(span)
                found["roas"].append({"asn": asn, "prefix": prefix, "maxLength": longest})
            case RouterKey():
                found["bgpsec_keys"].append(key_as_json(payload))
            case Aspa():
                found["aspas"].append(aspa_as_json(payload))
    return found
