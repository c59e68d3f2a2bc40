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
    pass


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
    """Filters of 16 bytes match nothing, and are let through since StayRTR's example has them."""
    if len(ski := _bytes(value)) not in (SKI_BYTES, 16):
        raise ValueError(f"it is not {SKI_BYTES} bytes long")
    return ski


_Prefix = Annotated[Span, PlainValidator(_prefix)]
_Bytes = Annotated[bytes, PlainValidator(_bytes)]
_Asn = Annotated[int, Field(ge=0, lt=1 << 32)]


class _Strict(BaseModel):
    """§3.1: any deviation is an error."""

    model_config = ConfigDict(extra="forbid", strict=True, alias_generator=to_camel)


class _Filter(_Strict):
    asn: _Asn | None = None
    comment: str = ""

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if all(value is None for name, value in self if name != "comment"):
            raise ValueError("it names nothing to filter")
        return self


class _PrefixFilter(_Filter):
    prefix: _Prefix | None = None


class _KeyFilter(_Filter):
    ski: Annotated[bytes, PlainValidator(_ski)] | None = Field(None, alias="SKI")


class _Assertion(_Strict):
    asn: _Asn
    comment: str = ""

    @abstractmethod
    def payload(self) -> Vrp | RouterKey: ...

    @model_validator(mode="after")
    def _is_fit(self) -> Self:
        try:
            self.payload().record()
        except PayloadError as error:
            raise ValueError(str(error)) from None
        return self


class _PrefixAssertion(_Assertion):
    prefix: _Prefix
    max_prefix_length: int | None = None

    def payload(self) -> Vrp:
        longest = self.max_prefix_length
        return Vrp(self.prefix, self.prefix.length if longest is None else longest, self.asn)


class _KeyAssertion(_Assertion):
    ski: _Bytes = Field(alias="SKI")
    router_public_key: _Bytes

    def payload(self) -> RouterKey:
        return RouterKey(self.ski, self.router_public_key, self.asn).checked()


class _AspaFilter(_Strict):
    """Version 2 is a draft, whose names have changed; both kinds are in use."""

    customer: _Asn = Field(validation_alias=AliasChoices("customerAsn", "customerAsid"))
    comment: str = ""


class _AspaAssertion(_AspaFilter):
    providers: list[_Asn] = Field(
        validation_alias=AliasChoices("providerAsns", "providerSet"), min_length=1
    )

    def payload(self) -> Aspa:
        return Aspa.united(self.customer, self.providers)


class _Filters(_Strict):
    prefix_filters: list[_PrefixFilter]
    bgpsec_filters: list[_KeyFilter]
    aspa_filters: list[_AspaFilter] = Field([])


class _Assertions(_Strict):
    prefix_assertions: list[_PrefixAssertion]
    bgpsec_assertions: list[_KeyAssertion]
    aspa_assertions: list[_AspaAssertion] = Field([])


class Slurm(_Strict):
    slurm_version: Literal[1, 2]
    filters: _Filters = Field(alias="validationOutputFilters")
    assertions: _Assertions = Field(alias="locallyAddedAssertions")

    @property
    def customers(self) -> set[int]:
        """Those whose ASPAs it deals with."""
        exceptions = *self.filters.aspa_filters, *self.assertions.aspa_assertions
        return {exception.customer for exception in exceptions}

    @model_validator(mode="after")
    def _version_fits(self) -> Self:
        if self.customers and self.slurm_version == 1:
            raise ValueError("exceptions for ASPAs need slurmVersion 2")
        return self


def read_texts(paths: Sequence[Path]) -> dict[str, str]:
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
    files = {name: _parse(name, text) for name, text in texts.items()}
    _refuse_overlaps(files)
    return list(files.values())


def _parse(name: str, text: str) -> Slurm:
    try:
        return Slurm.model_validate(parse_json(text, on_pairs=_unambiguous))
    except ExportError as error:
        raise SlurmError(f"{name}: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in first["loc"])
        why = first["msg"].removeprefix("Value error, ")
        if first["type"] == "model_type":
            why = "it should be an object"
        raise SlurmError(printable(f"{name}: {where[1:200] or 'the whole'}: {why}")) from None


def _unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A member that is repeated or null would be read as a wider filter than was meant."""
    members: dict[str, Any] = {}
    for name, value in pairs:
        if name in members or value is None:
            fault = "is given twice in one object" if name in members else "is null; leave it out"
            raise ExportError(f"{quoted(name)} {fault}")
        members[name] = value
    return members


def _refuse_overlaps(files: Mapping[str, Slurm]) -> None:
    """§4.2."""
    spans: list[tuple[Span, str]] = []
    users: dict[int, str] = {}
    customers: dict[int, str] = {}
    for name, each in files.items():
        filters, assertions = each.filters, each.assertions
        spans += [(e.prefix, name) for e in filters.prefix_filters if e.prefix]
        spans += [(e.prefix, name) for e in assertions.prefix_assertions]
        numbers = {e.asn for e in filters.bgpsec_filters if e.asn is not None}
        for asn in numbers | {e.asn for e in assertions.bgpsec_assertions}:
            if (other := users.setdefault(asn, name)) != name:
                raise SlurmError(f"{other} and {name} both deal with the router keys of AS{asn}")
        for asn in each.customers:
            if (other := customers.setdefault(asn, name)) != name:
                raise SlurmError(f"{other} and {name} both deal with the ASPA of AS{asn}")
    widest, owner = Span(0, 0, 0), ""
    for span, name in sorted(spans, key=lambda e: (e[0].bits, e[0].first, -e[0].last)):
        if not widest.covers(span):
            widest, owner = span, name
        elif name != owner:
            raise SlurmError(f"{owner} and {name} both deal with {format_prefix(span)}")


def apply(files: Sequence[Slurm], to: Collection) -> None:
    """§3.2: filters first, so that they never remove an assertion."""
    if prefix_filters := [each for file in files for each in file.filters.prefix_filters]:
        to.vrps = {bits: _filtered(each, bits, prefix_filters) for bits, each in to.vrps.items()}
    unwanted = {(each.asn, each.ski) for file in files for each in file.filters.bgpsec_filters}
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
    """§3.3.1."""
    marked.sort()
    origins = {each.asn.to_bytes(4) for each in filters if each.asn is not None and not each.prefix}
    gone: set[int] = set()
    for span, asn in {(e.prefix, e.asn) for e in filters if e.prefix and e.prefix.bits == bits}:
        start = bisect_left(marked, span.first.to_bytes(bits // 8))
        end = bisect_left(marked, span.last.to_bytes(bits // 8) + b"\xff")
        for place in range(start, end):
            vrp = Vrp.of(marked[place][:-1])
            if span.covers(vrp.span) and asn in (None, vrp.asn):
                gone.add(place)
    return [e for place, e in enumerate(marked) if place not in gone and e[-5:-1] not in origins]
