"""BBN's conformance suite, whose authors have labelled each file, and real objects."""

import re
import time
from datetime import UTC, datetime

import pytest

from irrmirror.rpki.fetching import limits, repositories, rsync
from irrmirror.rpki.inspection import Inspection
from irrmirror.rpki.objects import paths
from irrmirror.rpki.objects.certificates import read_certificate
from irrmirror.rpki.objects.envelopes import Envelope
from irrmirror.rpki.objects.files import Product
from irrmirror.rpki.objects.uris import Uri
from irrmirror.rpki.validation.validator import Validator
from irrmirror.settings import RpkiSettings

APRIL_2019 = datetime(2019, 4, 6, 12, tzinfo=UTC).timestamp()

# The first pattern that a name matches has the words that its refusal must have.
REASONS = {
    # These two have a second fault, which is met first.
    "MFTVersion1": "content is malformed",
    "IPv4OnlyPfxBetweenRangeRange": "writes a prefix as an address range",
    "RootBadAIA|AIACrit|NoAIA": "AIA extension",
    "RootBadAKI": "AKI is not its SKI",
    "RootNameDiff": "names differ",
    "Version.*Explicit|MFTVersion0": "spells out version 0",
    "Version": "version is not",
    "BadSig": "signature does not verify",
    "Cert2|SIA2x|2CRLNums": "has two",
    "CRLDP": "CRL distribution extension",
    "EntrySerNum|CertSerNum0": "serial number",
    "CRLEntry": "an entry has an extension",
    "DeltaCRL|IssAltName|IssDistPt": "forbidden extension",
    "2SerNums": "more than one serialNumber",
    "(Issuer|Subject)2": "more than one commonName",
    "(Issuer|Subject)SerNum": "no commonName",
    "IssuerOID": "forbidden attribute",
    "(Issuer|Subject)U[Tt]": "not a PrintableString",
    "NextUpd.*Past": "stale",
    "Typ$": "is a GeneralizedTime",
    "UpdUTC": "is a UTCTime",
    "UpdatesCrossed|UpdCrossed": "nextUpdate is .* thisUpdate",
    "UpdFuture": "in the future",
    "AKIHas": "authority_cert_issuer|authorityCertIssuer",
    "AKI": "AKI",
    "CRLNum": "CRL number",
    "SigAlg": "signature algorithm",
    "NotInherit": "does not inherit",
    "DuplicateFile": "twice",
    "FileHash": "not 256 bits",
    "NotIA5": "IA5String",
    "MFTHashAlg": "file hash algorithm",
    "HashOctetStr": "BIT STRING",
    "MFT.*Num": "manifest number",
    "WrongType": "content type",
    "DigestAlg|SigInfoHashAlg": "digest algorithm",
    "NoSigInfo": "0 SignerInfos",
    "2Sig$": "SignerInfo .* too many",
    "ContType": "content-type attribute",
    "Digest": "message-digest attribute",
    "SigTime": "signing-time attribute",
    "Sid": "signer identifier",
    "ForbiddenAttr": "forbidden signed attribute",
    "NoAttrs": "no signed attributes",
    "NoSig": "no signature",
    "BasicConstr": "basic constraints",
    "Cpol": "certificate policies",
    "EKU": "extended key usage",
    "KUsage|KeyUsage": "its key usage",
    "PubKey": "its key",
    "NoCrit": "not critical",
    "Empty": "resources are empty",
    "BadAFI": "address family",
    "Order": "out of order",
    "SAFI": "SAFI",
    "SIA": "SIA extension",
    "SKI": "its SKI",
    "SubjUID": "unique ID",
    "UnkExtension": "does not know",
    "ValFromFuture": "not valid before",
    "ValToPast": "expired",
    "NotVCard": "no vCard",
    "ASID": "AS number is out of range",
    "MaxLth": "maxLength",
    "ROAIP": "is not within",
}
ALLOWED_BY_RFC_9286 = {"badMFTStartCrossed", "badMFTEndCrossed"}


def inspected(path, *issuers, at=None, strict=False):
    found = Inspection(at or time.time(), strict)
    found.run(path.name, path.read_bytes(), [each.read_bytes() for each in issuers], None)
    return found


@pytest.fixture
def suite(shared):
    top = shared / "data/rpki-conformance"

    def labelled(label):
        for path in sorted(top.rglob(f"{label}*")):
            yield path, [each.with_suffix(".cer") for each in path.parents if top in each.parents]

    return labelled


def test_each_bad_file_is_refused_for_the_reason_in_its_name(suite):
    found = {
        path.stem: inspected(path, *issuers, at=APRIL_2019).fault for path, issuers in suite("bad")
    }
    allowed = ALLOWED_BY_RFC_9286 | {"badCertUnkExtension"}  # it is not critical, and only warns
    assert {name for name, fault in found.items() if not fault} == allowed
    for name in found.keys() - allowed:
        reason = next(words for pattern, words in REASONS.items() if re.search(pattern, name))
        assert re.search(reason, found[name].why), name
    assert len(found) == 201


def test_each_good_file_is_accepted_unless_rfc_9582_decides_otherwise(suite):
    refused = 0
    for path, issuers in suite("good"):
        if path.stem == "goodRealGbrNothingIsWrong":  # from a real CA, which is not in the suite
            found = inspected(path, at=datetime(2017, 1, 1, tzinfo=UTC).timestamp())
        else:
            found = inspected(path, *issuers, at=APRIL_2019)
        if found.fault:
            assert str(found.fault) == "its EE certificate has AS resources (RFC 9582 §5)", path
            root = read_certificate(issuers[0].read_bytes())
            signer = Product(Envelope(path.read_bytes()).verify()[0], [])
            paths.check_issued(signer, paths.Issuer.of(root, root.resources))  # the rest holds
            refused += 1
    assert (refused, len(list(suite("good")))) == (21, 52)


def test_real_objects_are_valid_at_their_own_dates(shared):
    files = sorted((shared / "data/rpki-objects").rglob("*.*"))
    for path in files:
        fields = inspected(path).fields
        starts = [fields[name] for name in ("not_before", "this_update") if name in fields]
        at = datetime.fromisoformat(max(starts)).timestamp() if starts else None
        assert inspected(path, at=at).fault is None, path
    assert len(files) == 32


def test_the_chain_of_2019_validates_link_by_link(shared):
    folder = shared / "data/rpki-objects/ripe-2019"
    ta, ca = folder / "ta.cer", folder / "ca1.cer"
    chains = {"ripe.tal ta.crl ta.mft ca1.cer": [ta], "ca1.crl ca1.mft": [ca, ta], "ta.cer": []}
    for names, issuers in chains.items():
        for name in names.split():
            assert inspected(folder / name, *issuers, at=APRIL_2019).fault is None, name
    assert "BER" in inspected(folder / "ta.mft", ta, at=APRIL_2019, strict=True).fault.why
    assert "as its issuer" in inspected(folder / "ca1.mft", ta, at=APRIL_2019).fault.why


def test_a_run_over_the_chain_of_2019_goes_as_far_as_its_files(shared, tmp_path):
    """They are put into the cache as if rsync had brought them."""

    folder, cache = shared / "data/rpki-objects/ripe-2019", tmp_path / "rpki/cache"
    ta, ca = (read_certificate((folder / name).read_bytes()) for name in ("ta.cer", "ca1.cer"))
    [child] = (e.split()[1] for e in inspected(folder / "ta.mft").fields["files"] if ".cer" in e)
    uris = {
        "ta.mft": ta.publication.manifests[0],
        "ta.crl": ca.crls[0],
        "ca1.cer": ta.publication.folder + child,
        "ca1.mft": ca.publication.manifests[0],
        "ca1.crl": inspected(folder / "ca1.mft").fields["crl"][0],
    }
    module = Uri.parse(ta.publication.folder).module
    home = repositories.home_of(cache, module)
    for name, uri in uris.items():
        (path := home / "files" / uri.removeprefix(str(module))).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_bytes((folder / name).read_bytes())
    rsync.scan(module, home, limits.Limits(1, 1 << 20, 100, 1 << 20, (), None, False))
    (cache / "anchors").mkdir()
    (cache / f"anchors/{ta.ski.hex()}.cer").write_bytes((folder / "ta.cer").read_bytes())
    settings = RpkiSettings.model_validate(
        {"tals": str(folder / "ripe.tal"), "transports": "rsync"}
    )
    _, health = Validator(settings, cache.parent).run(True, APRIL_2019, False, pytest.fail)
    [ripe] = [repository.as_json() for repository in health.repositories]
    assert (ripe["points"], ripe["valid"], ripe["invalid"], ripe["points_lost"]) == (2, 3, 0, 1)
    assert ".cer is on its manifest, but missing" in ripe["problems"][-1]["message"]
