"""Verifies one publication point as RFC 9286 §6 says. This is where the processor's time goes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf
from time import thread_time
from typing import Any, NamedTuple

from irrmirror.errors import IrrmirrorError, unforeseen
from irrmirror.rpki.fetching.copies import DamagedError, Place
from irrmirror.rpki.objects import paths
from irrmirror.rpki.objects.attestations import Ghostbusters, Roa
from irrmirror.rpki.objects.crls import Crl, read_crl
from irrmirror.rpki.objects.der import Invalid, Lapse, iso
from irrmirror.rpki.objects.files import Product, read_product
from irrmirror.rpki.objects.manifests import Manifest
from irrmirror.rpki.objects.paths import Issuer
from irrmirror.rpki.objects.resources import Resources, pairs
from irrmirror.rpki.objects.uris import split
from irrmirror.rpki.payloads import Aspa, RouterKey
from irrmirror.rpki.validation.point_cache import Finding, Point, PointCache, basis_of

MAX_POINT_BYTES = 256 << 20
MAX_POINT_PAYLOADS = 1_000_000

NO_MANIFEST = "its manifest is missing (RFC 9286 §6.2)"

_EXAMINED = ("cer", "roa", "asa", "gbr")


class Outcome(NamedTuple):
    point: Point | None  # the one that was fetched, or else the last good one
    failure: str | None = None
    contact: str | None = None  # from a point that cannot be used
    verified: int = 0  # files
    seconds: float = 0  # of a processor
    is_copy_damaged: bool = False
    lists_certificates: bool = False  # on a manifest that cannot be used


@dataclass
class PointVerification:
    issuer: Issuer
    point_cache: PointCache
    repository: str
    uri: str  # of the manifest
    manifest_names: list[str]  # all that the CA's certificate has
    places: dict[str, Place]
    failure: str | None  # if it is known already that the fetch has failed
    now: float
    is_strict: bool
    keeps: bool  # what it finds
    seconds: float = inf  # that it may take
    _began: float = 0
    _verified: int = 0
    _contact: str | None = None
    _lists_certificates: bool = False

    def run(self) -> Outcome:
        self._began = thread_time()
        kept, failure, is_damaged = self.point_cache.read(), self.failure, False
        if failure is None:
            try:
                with _containing():
                    kept = self._point(self.uri, self.places, kept, True)
            except IrrmirrorError as error:
                failure, is_damaged = str(error), isinstance(error, DamagedError)
        if failure and kept and kept.basis != basis_of(self.issuer, self.is_strict):
            try:
                with _containing():
                    kept = self._point(kept.uri, self.point_cache.places(kept), kept, False)
            except IrrmirrorError:
                kept = None
        seconds = thread_time() - self._began
        return Outcome(
            kept,
            failure,
            self._contact,
            self._verified,
            seconds,
            is_damaged,
            self._lists_certificates,
        )

    def _point(self, uri: str, places: dict[str, Place], kept: Point | None, is_new: bool) -> Point:
        folder, name = split(uri)
        data, basis = places[name].read(), basis_of(self.issuer, self.is_strict)
        with _blaming("its manifest"):
            product, _, warnings = self._product("mft", data)
            signer, manifest = product.certificate, product.content
            assert isinstance(manifest, Manifest)
            self._lists_certificates = any(name.endswith(".cer") for name in manifest.files)
            if uri not in signer.object_uris:
                raise Invalid("RFC 9981 §4", f"it was issued for {signer.object_uris[0]}")
        try:
            if is_new:
                with _blaming("its manifest"):
                    paths.check_current(manifest, self.now)
                    paths.check_in_date(signer.not_before, signer.not_after, self.now)
                    if kept and kept.digest != places[name].digest:
                        warnings += self._check_is_newer(manifest, kept)
            _check_files(manifest, places)
            crl_uri, crl = self._crl(folder, signer.crls, manifest, places, is_new)
            if signer.serial in crl.revoked:
                raise Invalid("RFC 9286 §6", "its manifest is revoked")
        except Invalid:
            self._contact = None if kept else self._contact_in(manifest, places)
            raise
        is_alike = kept and (kept.basis, kept.crl) == (basis, crl_uri)
        earlier = {each.name: each for each in kept.findings} if kept and is_alike else {}
        findings, payloads = [], 0
        for listed in manifest.files:
            if thread_time() - self._began > self.seconds:
                raise Invalid("local limit", "its branch has used up its seconds of verifying")
            place = places[listed]
            if not (found := earlier.get(listed)) or found.digest != place.digest:
                found = self._finding(
                    Finding(listed, place.digest, place.size), place.read(), crl_uri
                )
            if found.is_revoked != (found.serial in crl.revoked):
                found = found._replace(is_revoked=not found.is_revoked)
            findings.append(found)
            if (payloads := payloads + len(found.products)) > MAX_POINT_PAYLOADS:
                raise Invalid("local limit", f"it has more than {MAX_POINT_PAYLOADS:,} payloads")
        point = Point(
            basis=basis,
            repository=self.repository if is_new or not kept else kept.repository,
            uri=uri,
            digest=places[name].digest,
            size=places[name].size,
            number=manifest.number,
            this_update=manifest.this_update,
            valid_from=max(manifest.this_update, signer.not_before, crl.this_update),
            expires=min(manifest.next_update, signer.not_after, crl.next_update),
            crl=crl_uri,
            warnings=warnings + [f"its CRL: {each}" for each in crl.lapses],
            findings=findings,
        )
        if self.keeps:
            self.point_cache.write(point, places)
        return point

    def _check_is_newer(self, manifest: Manifest, kept: Point) -> list[str]:
        """RFC 9286 §4.2.1 and RFC 9981 §2. Returns warnings."""
        was_named = split(kept.uri)[1]
        is_renamed = was_named not in self.manifest_names
        starts_afresh = is_renamed or kept.expires < self.now
        if manifest.this_update < kept.this_update or (
            manifest.number <= kept.number
            and not (starts_afresh and manifest.this_update > kept.this_update)
        ):
            held = f"number {kept.number} of {iso(kept.this_update)}"
            raise Invalid("RFC 9286 §4.2.1", f"it is a replay, being no newer than {held}")
        return [f"its manifest is no longer named {was_named} (RFC 9981 §2)"] * is_renamed

    def _crl(
        self,
        folder: str,
        uris: list[str],
        manifest: Manifest,
        places: dict[str, Place],
        is_new: bool,
    ) -> tuple[str, Crl]:
        """RFC 9829 §2: the one that is both pointed to and listed."""
        for uri in uris:
            if split(uri)[0] == folder and (name := split(uri)[1]) in manifest.files:
                with _blaming("its CRL"):
                    self._verified += 1
                    paths.check_signed_by(crl := read_crl(places[name].read()), self.issuer)
                    self._weigh(crl.lapses)
                    if is_new:
                        paths.check_current(crl, self.now)
                return uri, crl
        raise Invalid("RFC 9286 §6", f"its manifest does not list its CRL, {uris[0]}")

    def _product(self, ending: str, data: bytes) -> tuple[Product, Resources, list[str]]:
        self._verified += 1
        product = read_product(ending, data)
        resources, overclaim = paths.check_issued(product, self.issuer)
        return product, resources, self._weigh(product.lapses) + ([overclaim] if overclaim else [])

    def _weigh(self, lapses: list[Lapse]) -> list[str]:
        if self.is_strict:
            paths.refuse_lapses(lapses)
        return list(map(str, lapses))

    def _finding(self, file: Finding, data: bytes, crl_uri: str) -> Finding:
        if (ending := file.name[-3:]) not in _EXAMINED:
            return file
        try:
            with _containing():
                product, resources, warnings = self._product(ending, data)
            if crl_uri not in (signer := product.certificate).crls:
                raise Invalid("RFC 9829 §3.2", "it points to another CRL than its manifest does")
            kind, products = _products(product, resources)
        except IrrmirrorError as error:
            return file._replace(refusal=str(error))
        dates = signer.not_before, signer.not_after
        return Finding(*file[:3], kind, products, signer.serial, *dates, None, warnings)

    def _contact_in(self, manifest: Manifest, places: dict[str, Place]) -> str | None:
        for name in [each for each in manifest.files if each.endswith(".gbr") and each in places][
            :3
        ]:
            with suppress(IrrmirrorError):
                if isinstance(
                    record := self._product("gbr", places[name].read())[0].content, Ghostbusters
                ):
                    return record.contact
        return None


@contextmanager
def _containing() -> Iterator[None]:
    """A fault of the machine ends the run, whose output would only be incomplete."""
    try:
        yield
    except (IrrmirrorError, OSError, MemoryError):
        raise
    except Exception as error:
        raise IrrmirrorError(unforeseen(error)) from None


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise Invalid(error.rule, f"{what}: {error.why}") from None


def file_fault(name: str, is_present: bool) -> Invalid:
    if is_present:
        return Invalid("RFC 9286 §6.5", f"{name} does not have the hash that its manifest gives")
    return Invalid("RFC 9286 §6.4", f"{name} is on its manifest, but missing")


def _check_files(manifest: Manifest, places: dict[str, Place]) -> None:
    for name, digest in manifest.files.items():
        if name not in places or places[name].digest != digest.hex():
            raise file_fault(name, name in places)
    if sum(places[name].size for name in manifest.files) > MAX_POINT_BYTES:
        raise Invalid("local limit", f"its files have more than {MAX_POINT_BYTES:,} bytes")


def _products(product: Product, resources: Resources) -> tuple[str, list[Any]]:
    """In a form that JSON can hold."""
    certificate = product.certificate
    match product.content:
        case Roa(vrps):
            return "vrp", [each.record().hex() for each in vrps]
        case Aspa(customer, providers):
            return "aspa", [customer, *providers]
        case Ghostbusters(contact):
            return "contact", [contact]
    if certificate.publication:
        issuer = certificate.key.hex(), certificate.ski.hex(), certificate.subject
        return "ca", [[*issuer, certificate.resources, certificate.publication]]
    numbers = (n for first, end in pairs(resources.asns or ()) for n in range(first, end))
    return "key", [RouterKey(certificate.ski, certificate.key, n).record().hex() for n in numbers]
