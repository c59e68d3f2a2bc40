"""Local exceptions (RFC 8416). A file counts whole or not at all, and so does a set of files."""

from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)
from pydantic.alias_generators import to_camel

from irrmirror.errors import IrrmirrorError, printable, quoted
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.exports import ExportError, from_base64, parse_json
from irrmirror.rpki.payloads import SKI_BYTES, Aspa, PayloadError, RouterKey, Vrp
from irrmirror.rpsl.errors import RpslError
from irrmirror.rpsl.numbers import Span, format_prefix, parse_prefix
from irrmirror.textfile import unmarked

MAX_SLURM_BYTES = 16 << 20
ANCHOR = "SLURM"


class SlurmError(IrrmirrorError):
    """A SLURM file cannot be read, is invalid, or overlaps with another."""


def _prefix(value: object) -> Span:
    try:
        return parse_prefix(str(value))
    except RpslError as error:
        raise ValueError(str(error)) from None


def _bytes(value: Any) -> bytes:
    try:
        return from_base64(value)
    except (AttributeError, ValueError):
        raise ValueError("it is not Base64") from None


def _ski(value: Any) -> bytes:
    """Decode the SKI of a filter.

    One of 16 bytes matches nothing, and is let through since StayRTR's example has such filters.
    """
    if len(ski := _bytes(value)) not in (SKI_BYTES, 16):
        raise ValueError(f"it is not {SKI_BYTES} bytes long")
    return ski


_Prefix = Annotated[Span, PlainValidator(_prefix)]
_Bytes = Annotated[bytes, PlainValidator(_bytes)]
_Asn = Annotated[int, Field(ge=0, lt=1 << 32)]


class _Strict(BaseModel):
    """A JSON object in a SLURM file, in which any deviation is an error (§3.1)."""

    model_config = ConfigDict(extra="forbid", strict=True, alias_generator=to_camel)


class _Filter(_Strict):
    """What prefix filters and BGPsec filters share. Each must name something to match."""

    asn: _Asn | None = None
    comment: str = ""

    @model_validator(mode="after")
    def _check_names_something(self) -> Self:
        if all(value is None for name, value in self if name != "comment"):
            raise ValueError("it names nothing to filter")
        return self


class _PrefixFilter(_Filter):
    """Removes the VRPs within a prefix, of an AS, or both (§3.3.1)."""

    prefix: _Prefix | None = None


class _KeyFilter(_Filter):
    """Removes the router keys with an SKI, of an AS, or both (§3.3.2)."""

    ski: Annotated[bytes, PlainValidator(_ski)] | None = Field(None, alias="SKI")


class _Assertion(_Strict):
    """What prefix assertions and BGPsec assertions share. Each must make a valid payload."""

    asn: _Asn
    comment: str = ""

    @abstractmethod
    def payload(self) -> Vrp | RouterKey: ...

    @model_validator(mode="after")
    def _check_payload(self) -> Self:
        try:
            self.payload().record()
        except PayloadError as error:
            raise ValueError(str(error)) from None
        return self


class _PrefixAssertion(_Assertion):
    """Adds a VRP (§3.4.1)."""

    prefix: _Prefix
    max_prefix_length: int | None = None

    def payload(self) -> Vrp:
        max_length = self.max_prefix_length
        return Vrp(self.prefix, self.prefix.length if max_length is None else max_length, self.asn)


class _KeyAssertion(_Assertion):
    """Adds a router key (§3.4.2)."""

    ski: _Bytes = Field(alias="SKI")
    router_public_key: _Bytes

    def payload(self) -> RouterKey:
        return RouterKey(self.ski, self.router_public_key, self.asn).checked()


class _AspaFilter(_Strict):
    """Removes a customer's ASPA.

    Version 2 of SLURM is a draft whose names have changed, and both spellings are in use.
    """

    customer: _Asn = Field(validation_alias=AliasChoices("customerAsn", "customerAsid"))
    comment: str = ""


class _AspaAssertion(_AspaFilter):
    """Adds providers to a customer's ASPA."""

    providers: list[_Asn] = Field(
        validation_alias=AliasChoices("providerAsns", "providerSet"), min_length=1
    )

    def payload(self) -> Aspa:
        return Aspa.united(self.customer, self.providers)


class _Filters(_Strict):
    """The member "validationOutputFilters": what is to be removed."""

    prefix_filters: list[_PrefixFilter]
    bgpsec_filters: list[_KeyFilter]
    aspa_filters: list[_AspaFilter] = Field([])


class _Assertions(_Strict):
    """The member "locallyAddedAssertions": what is to be added."""

    prefix_assertions: list[_PrefixAssertion]
    bgpsec_assertions: list[_KeyAssertion]
    aspa_assertions: list[_AspaAssertion] = Field([])


class Slurm(_Strict):
    """One SLURM file."""

    slurm_version: Literal[1, 2]
    filters: _Filters = Field(alias="validationOutputFilters")
    assertions: _Assertions = Field(alias="locallyAddedAssertions")

    @property
    def customers(self) -> set[int]:
        """The customer ASes whose ASPAs it filters or asserts."""
        exceptions = *self.filters.aspa_filters, *self.assertions.aspa_assertions
        return {exception.customer for exception in exceptions}

    @model_validator(mode="after")
    def _check_version(self) -> Self:
        if self.customers and self.slurm_version == 1:
            raise ValueError("exceptions for ASPAs need slurmVersion 2")
        return self


def read_texts(paths: Sequence[Path]) -> dict[str, str]:
    """Return the text of each file, by its path."""
    texts = {}
    for path in paths:
        try:
            with path.open("rb") as file:
                data = file.read(MAX_SLURM_BYTES + 1)
        except OSError as error:
            raise SlurmError(f"cannot read {path}: {error.strerror}") from None
        if len(data) > MAX_SLURM_BYTES:
            raise SlurmError(f"{path} is longer than {MAX_SLURM_BYTES >> 20} MiB")
        texts[str(path)] = unmarked(data).decode("utf-8", "replace")
    return texts


def parse_all(texts: Mapping[str, str]) -> list[Slurm]:
    """Parse the files' texts. Raise `SlurmError` if any is invalid, or if two overlap."""
    files = {name: _parse(name, text) for name, text in texts.items()}
    _refuse_overlaps(files)
    return list(files.values())


def _parse(name: str, text: str) -> Slurm:
    try:
        return Slurm.model_validate(parse_json(text, on_pairs=_refuse_ambiguous_members))
    except ExportError as error:
        raise SlurmError(f"{name}: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(
            f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]
        )
        why = first["msg"].removeprefix("Value error, ")
        if first["type"] == "model_type":
            why = "it should be an object"
        raise SlurmError(printable(f"{name}: {where[1:200] or 'the whole'}: {why}")) from None


def _refuse_ambiguous_members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object's members, unless one is repeated or null.

    Such a member would be read as a wider filter than was meant.
    """
    members: dict[str, Any] = {}
    for name, value in pairs:
        if name in members or value is None:
            fault = "is given twice in one object" if name in members else "is null; leave it out"
            raise ExportError(f"{quoted(name)} {fault}")
        members[name] = value
    return members


def _refuse_overlaps(files: Mapping[str, Slurm]) -> None:
    """Raise `SlurmError` if two files deal with the same addresses or the same AS (§4.2)."""
    # Each of these has the name of the file that deals with a prefix or an AS.
    spans: list[tuple[Span, str]] = []
    key_asns: dict[int, str] = {}
    customers: dict[int, str] = {}
    for name, file in files.items():
        filters, assertions = file.filters, file.assertions
        spans += [(rule.prefix, name) for rule in filters.prefix_filters if rule.prefix]
        spans += [(rule.prefix, name) for rule in assertions.prefix_assertions]
        filtered_asns = {rule.asn for rule in filters.bgpsec_filters if rule.asn is not None}
        for asn in filtered_asns | {rule.asn for rule in assertions.bgpsec_assertions}:
            if (other := key_asns.setdefault(asn, name)) != name:
                raise SlurmError(f"{other} and {name} both deal with the router keys of AS{asn}")
        for asn in file.customers:
            if (other := customers.setdefault(asn, name)) != name:
                raise SlurmError(f"{other} and {name} both deal with the ASPA of AS{asn}")
    _refuse_overlapping_prefixes(spans)


def _refuse_overlapping_prefixes(spans: list[tuple[Span, str]]) -> None:
    def covering_first(entry: tuple[Span, str]) -> tuple[int, int, int]:
        span, _ = entry
        return span.bits, span.first, -span.last

    widest, owner = Span(0, 0, 0), ""
    for span, name in sorted(spans, key=covering_first):
        if not widest.covers(span):
            widest, owner = span, name
        elif name != owner:
            raise SlurmError(f"{owner} and {name} both deal with {format_prefix(span)}")


def apply(files: Sequence[Slurm], to: Collection) -> None:
    """Apply the exceptions to a collection, in place.

    Filters come first, so that they never remove an assertion (§3.2).
    """
    prefix_filters = [rule for file in files for rule in file.filters.prefix_filters]
    if prefix_filters:
        to.vrps = {bits: _filtered(vrps, bits, prefix_filters) for bits, vrps in to.vrps.items()}
    unwanted = {(rule.asn, rule.ski) for file in files for rule in file.filters.bgpsec_filters}
    to.router_keys = {
        key.record()
        for key in map(RouterKey.of, to.router_keys)
        if not unwanted & {(key.asn, key.ski), (key.asn, None), (None, key.ski)}
    }
    for file in files:
        for aspa_filter in file.filters.aspa_filters:
            to.providers.pop(aspa_filter.customer, None)
        for assertion in (*file.assertions.prefix_assertions, *file.assertions.bgpsec_assertions):
            to.add(assertion.payload(), ANCHOR)
        for aspa in file.assertions.aspa_assertions:
            to.add(aspa.payload())


def _filtered(marked: list[bytes], bits: int, filters: list[_PrefixFilter]) -> list[bytes]:
    """Return the marked records of one address family that no filter matches (§3.3.1)."""
    marked.sort()
    origins = {rule.asn.to_bytes(4) for rule in filters if rule.asn is not None and not rule.prefix}
    with_prefix = {
        (rule.prefix, rule.asn) for rule in filters if rule.prefix and rule.prefix.bits == bits
    }
    matched: set[int] = set()
    for span, asn in with_prefix:
        start = bisect_left(marked, span.first.to_bytes(bits // 8))
        end = bisect_left(marked, span.last.to_bytes(bits // 8) + b"\xff")
        for place in range(start, end):
            vrp = Vrp.of(marked[place][:-1])
            if span.covers(vrp.span) and asn in (None, vrp.asn):
                matched.add(place)
    return [
        record
        for place, record in enumerate(marked)
        if place not in matched and record[-5:-1] not in origins  # its AS number
    ]
