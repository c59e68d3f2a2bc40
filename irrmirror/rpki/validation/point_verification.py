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

_VERIFIED_ENDINGS = ("cer", "roa", "asa", "gbr")


class Outcome(NamedTuple):
    """What came of checking one publication point, and what that has cost."""

    point: Point | None  # the one that was fetched, or else the last good one
    failure: str | None = None
    contact: str | None = None  # from a point that cannot be used
    verified: int = 0  # files
    seconds: float = 0  # of a processor
    is_copy_damaged: bool = False
    lists_certificates: bool = False  # on a manifest that cannot be used


@dataclass
class PointVerification:
    """The task of verifying one CA's publication point. It can be sent to another process."""

    issuer: Issuer
    point_cache: PointCache
    repository: str
    uri: str  # of the manifest
    manifest_names: list[str]  # all that the CA's certificate has
    places: dict[str, Place]
    failure: str | None  # if it is known already that the fetch has failed
    now: float
    is_strict: bool
    keeps: bool  # whether the result is written to the point cache
    seconds: float = inf  # that it may take
    _began: float = 0
    _verified: int = 0
    _contact: str | None = None
    _lists_certificates: bool = False

    def run(self) -> Outcome:
        """Verify the fetched point. If it cannot be used, fall back on the last good one.

        The last good one is verified again if its basis has changed, for example because the issuer
        now holds other resources.
        """
        self._began = thread_time()
        kept, failure, is_damaged = self.point_cache.read(), self.failure, False
        if failure is None:
            try:
                with _bugs_as_errors():
                    kept = self._verify_point(self.uri, self.places, kept, is_new=True)
            except IrrmirrorError as error:
                failure, is_damaged = str(error), isinstance(error, DamagedError)
        if failure and kept and kept.basis != basis_of(self.issuer, self.is_strict):
            try:
                with _bugs_as_errors():
                    places = self.point_cache.places(kept)
                    kept = self._verify_point(kept.uri, places, kept, is_new=False)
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

    def _verify_point(
        self, uri: str, places: dict[str, Place], kept: Point | None, is_new: bool
    ) -> Point:
        """Verify a manifest, its CRL and its files. Raise `Invalid` if the point cannot be used.

        `kept` is the last good point. `is_new` is False when that one is verified again, and the
        dates and the manifest number are then not checked.
        """
        folder, name = split(uri)
        data, basis = places[name].read(), basis_of(self.issuer, self.is_strict)
        with _errors_about("its manifest"):
            product, _, warnings = self._verify_product("mft", data)
            signer, manifest = product.certificate, product.content
            assert isinstance(manifest, Manifest)
            self._lists_certificates = any(name.endswith(".cer") for name in manifest.files)
            if uri not in signer.object_uris:
                raise Invalid("RFC 9981 §4", f"it was issued for {signer.object_uris[0]}")
        try:
            if is_new:
                with _errors_about("its manifest"):
                    paths.check_current(manifest, self.now)
                    paths.check_in_date(signer.not_before, signer.not_after, self.now)
                    if kept and kept.digest != places[name].digest:
                        warnings += self._check_is_newer(manifest, kept)
            _check_files(manifest, places)
            crl_uri, crl = self._verify_crl(folder, signer.crls, manifest, places, is_new)
            if signer.serial in crl.revoked:
                raise Invalid("RFC 9286 §6", "its manifest is revoked")
        except Invalid:
            self._contact = None if kept else self._contact_in(manifest, places)
            raise
        earlier: dict[str, Finding] = {}
        if kept and (kept.basis, kept.crl) == (basis, crl_uri):
            earlier = {finding.name: finding for finding in kept.findings}
        findings = self._verify_files(manifest, places, earlier, crl_uri, crl)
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
            warnings=warnings + [f"its CRL: {lapse}" for lapse in crl.lapses],
            findings=findings,
        )
        if self.keeps:
            self.point_cache.write(point, places)
        return point

    def _verify_files(
        self,
        manifest: Manifest,
        places: dict[str, Place],
        earlier: dict[str, Finding],
        crl_uri: str,
        crl: Crl,
    ) -> list[Finding]:
        """Return a finding for each file on the manifest. An unchanged file keeps its earlier one.

        Only whether it is revoked is looked up anew.
        """
        findings, payloads = [], 0
        for name in manifest.files:
            if thread_time() - self._began > self.seconds:
                raise Invalid("local limit", "its branch has used up its seconds of verifying")
            place = places[name]
            finding = earlier.get(name)
            if finding is None or finding.digest != place.digest:
                file = Finding(name, place.digest, place.size)
                finding = self._verify_file(file, place.read(), crl_uri)
            is_revoked = finding.serial in crl.revoked
            if finding.is_revoked != is_revoked:
                finding = finding._replace(is_revoked=is_revoked)
            findings.append(finding)
            payloads += len(finding.products)
            if payloads > MAX_POINT_PAYLOADS:
                raise Invalid("local limit", f"it has more than {MAX_POINT_PAYLOADS:,} payloads")
        return findings

    def _check_is_newer(self, manifest: Manifest, kept: Point) -> list[str]:
        """Refuse a replayed manifest (RFC 9286 §4.2.1, RFC 9981 §2). Return any warnings."""
        was_named = split(kept.uri)[1]
        is_renamed = was_named not in self.manifest_names
        may_restart_numbers = is_renamed or kept.expires < self.now
        is_older = manifest.this_update < kept.this_update
        is_later = manifest.this_update > kept.this_update
        has_good_number = manifest.number > kept.number or (may_restart_numbers and is_later)
        if is_older or not has_good_number:
            held = f"number {kept.number} of {iso(kept.this_update)}"
            raise Invalid("RFC 9286 §4.2.1", f"it is a replay, being no newer than {held}")
        if is_renamed:
            return [f"its manifest is no longer named {was_named} (RFC 9981 §2)"]
        return []

    def _verify_crl(
        self,
        folder: str,
        uris: list[str],
        manifest: Manifest,
        places: dict[str, Place],
        is_new: bool,
    ) -> tuple[str, Crl]:
        """Verify the point's CRL, and return its URI and its content.

        It is the one that the manifest both points to and lists (RFC 9829 §2).
        """
        for uri in uris:
            crl_folder, name = split(uri)
            if crl_folder == folder and name in manifest.files:
                with _errors_about("its CRL"):
                    self._verified += 1
                    crl = read_crl(places[name].read())
                    paths.check_signed_by(crl, self.issuer)
                    self._lapses_as_warnings(crl.lapses)
                    if is_new:
                        paths.check_current(crl, self.now)
                return uri, crl
        raise Invalid("RFC 9286 §6", f"its manifest does not list its CRL, {uris[0]}")

    def _verify_product(self, ending: str, data: bytes) -> tuple[Product, Resources, list[str]]:
        """Read a file and check it against the issuer. Return it, its resources and warnings."""
        self._verified += 1
        product = read_product(ending, data)
        resources, overclaim = paths.check_issued(product, self.issuer)
        warnings = self._lapses_as_warnings(product.lapses)
        if overclaim:
            warnings.append(overclaim)
        return product, resources, warnings

    def _lapses_as_warnings(self, lapses: list[Lapse]) -> list[str]:
        """Return a warning for each lapse. In strict mode, raise `Invalid` for the first."""
        if self.is_strict:
            paths.refuse_lapses(lapses)
        return list(map(str, lapses))

    def _verify_file(self, file: Finding, data: bytes, crl_uri: str) -> Finding:
        """Return `file` filled in with what it yields, or with the reason why it is invalid."""
        if (ending := file.name[-3:]) not in _VERIFIED_ENDINGS:
            return file
        try:
            with _bugs_as_errors():
                product, resources, warnings = self._verify_product(ending, data)
            signer = product.certificate
            if crl_uri not in signer.crls:
                raise Invalid("RFC 9829 §3.2", "it points to another CRL than its manifest does")
            kind, products = _kind_and_products(product, resources)
        except IrrmirrorError as error:
            return file._replace(refusal=str(error))
        return Finding(
            name=file.name,
            digest=file.digest,
            size=file.size,
            kind=kind,
            products=products,
            serial=signer.serial,
            not_before=signer.not_before,
            not_after=signer.not_after,
            warnings=warnings,
        )

    def _contact_in(self, manifest: Manifest, places: dict[str, Place]) -> str | None:
        """Return whom to tell of a broken point, from its first three Ghostbusters records."""
        names = [name for name in manifest.files if name.endswith(".gbr") and name in places]
        for name in names[:3]:
            with suppress(IrrmirrorError):
                product, _, _ = self._verify_product("gbr", places[name].read())
                if isinstance(product.content, Ghostbusters):
                    return product.content.contact
        return None


@contextmanager
def _bugs_as_errors() -> Iterator[None]:
    """Turn an unforeseen exception into an error that affects only one file or point.

    A fault of the machine passes through and ends the run, whose output would be incomplete.
    """
    try:
        yield
    except (IrrmirrorError, OSError, MemoryError):
        raise
    except Exception as error:
        raise IrrmirrorError(unforeseen(error)) from None


@contextmanager
def _errors_about(what: str) -> Iterator[None]:
    """Put `what` before the reason of any `Invalid` that is raised within."""
    try:
        yield
    except Invalid as error:
        raise Invalid(error.rule, f"{what}: {error.why}") from None


def file_fault(name: str, is_present: bool) -> Invalid:
    """Return the error for a file on a manifest that is missing or has the wrong hash."""
    if is_present:
        return Invalid("RFC 9286 §6.5", f"{name} does not have the hash that its manifest gives")
    return Invalid("RFC 9286 §6.4", f"{name} is on its manifest, but missing")


def _check_files(manifest: Manifest, places: dict[str, Place]) -> None:
    """Check that all files on a manifest are there, have their hashes, and are not too large."""
    for name, digest in manifest.files.items():
        if name not in places or places[name].digest != digest.hex():
            raise file_fault(name, name in places)
    if sum(places[name].size for name in manifest.files) > MAX_POINT_BYTES:
        raise Invalid("local limit", f"its files have more than {MAX_POINT_BYTES:,} bytes")


def _kind_and_products(product: Product, resources: Resources) -> tuple[str, list[Any]]:
    """Return the `kind` and `products` of a valid file's finding, in a form that JSON can hold."""
    certificate = product.certificate
    match product.content:
        case Roa(vrps):
            return "vrp", [vrp.record().hex() for vrp in vrps]
        case Aspa(customer, providers):
            return "aspa", [customer, *providers]
        case Ghostbusters(contact):
            return "contact", [contact]
    if certificate.publication:
        issuer = certificate.key.hex(), certificate.ski.hex(), certificate.subject
        return "ca", [[*issuer, certificate.resources, certificate.publication]]
    asns = (asn for first, end in pairs(resources.asns or ()) for asn in range(first, end))
    return "key", [RouterKey(certificate.ski, certificate.key, asn).record().hex() for asn in asns]
