"""Writes what an RTR cache has sent, for `rtr dump`."""

from collections.abc import Iterable

from irrmirror.rpki.json_output import aspa_as_json, key_as_json
from irrmirror.rpki.payloads import Aspa, RouterKey, Vrp
from irrmirror.rpki.rtr_client import Answer, Payload
from irrmirror.rpsl.numbers import format_prefix


def as_line(payload: Payload) -> str:
    if isinstance(payload, Vrp):
        return str(payload)
    if isinstance(payload, RouterKey):
        return f"router-key AS{payload.asn} {payload.ski.hex().upper()}"
    return " ".join(["aspa", *(f"AS{asn}" for asn in (payload.customer, *payload.providers))])


def as_json(answer: Answer, with_withdrawn: bool) -> dict[str, object]:
    """Lay an answer out as rpki-client does, so that `rpki.vrps` can read it."""
    position = {"version": answer.version, "session": answer.session, "serial": answer.serial}
    timers = answer.timers._asdict() if answer.timers else {}
    document: dict[str, object] = {"metadata": position | timers | {"in_order": answer.is_in_order}}
    document |= _by_kind(answer.announced)
    if with_withdrawn:
        document["withdrawn"] = _by_kind(answer.withdrawn)
    return document


def _by_kind(payloads: Iterable[Payload]) -> dict[str, list[object]]:
    lists: dict[str, list[object]] = {"roas": [], "bgpsec_keys": [], "aspas": []}
    for payload in payloads:
        match payload:
            case Vrp(span, longest, asn):
                prefix = format_prefix(span)
                lists["roas"].append({"asn": asn, "prefix": prefix, "maxLength": longest})
            case RouterKey():
                lists["bgpsec_keys"].append(key_as_json(payload))
            case Aspa():
                lists["aspas"].append(aspa_as_json(payload))
    return lists
