"""RPKI certification authorities that share no code with the product."""

import hashlib
import itertools
import time
from base64 import encodebytes
from datetime import UTC, datetime
from ipaddress import ip_network

from asn1crypto import core, parser
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

DAY = 86400
EVERYTHING = "0.0.0.0/0 ::/0 AS1-4294967295"
INHERIT = "inherit"
DER = serialization.Encoding.DER
CONTENT_TYPES = {"roa": 24, "mft": 26, "gbr": 35, "asa": 49}
VCARD = "BEGIN:VCARD\r\nVERSION:4.0\r\nFN:{0}\r\nEMAIL:{0}@example.net\r\nEND:VCARD\r\n"


def _keys():
    """Any two primes make a key, so thousands cost what a few dozen do. For tests only."""
    primes = []
    while True:
        made = rsa.generate_private_key(65537, 2048).private_numbers()
        for p in made.p, made.q:
            for q in (each for each in primes if (p * each).bit_length() == 2048):
                d = pow(65537, -1, (p - 1) * (q - 1))
                public = rsa.RSAPublicNumbers(65537, p * q)
                parts = p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public
                yield rsa.RSAPrivateNumbers(*parts).private_key(unsafe_skip_rsa_key_validation=True)
            primes.append(p)


new_key = _keys().__next__


def sequence(*parts):
    return parser.emit(0, 1, 16, b"".join(parts))


def set_of(*parts):
    return parser.emit(0, 1, 17, b"".join(sorted(parts)))


def tagged(number, *parts):
    return parser.emit(2, 1, number, b"".join(parts))


def integer(value):
    return core.Integer(value).dump()


def octets(value):
    return parser.emit(0, 0, 4, value)


def oid(text):
    return core.ObjectIdentifier(text).dump()


def bits(network):
    data = network.network_address.packed[: (network.prefixlen + 7) // 8]
    return parser.emit(0, 0, 3, bytes([-network.prefixlen % 8]) + data)


def moment(seconds):
    return datetime.fromtimestamp(int(seconds), UTC)


NULL, SHA_256 = b"\5\0", oid("2.16.840.1.101.3.4.2.1")


def _resources(text, reconsidered):
    """From prefixes and `AS1-5`, in the order given."""
    words, families, numbers = text.split(), [], None
    networks = [ip_network(each) for each in words if "/" in each]
    for afi, version in (b"\0\1", 4), (b"\0\2", 6):
        held = [bits(each) for each in networks if each.version == version]
        if held or text == INHERIT:
            families.append(sequence(octets(afi), sequence(*held) if held else NULL))
    if runs := [[integer(int(n)) for n in each[2:].split("-")] for each in words if "AS" in each]:
        numbers = sequence(*(sequence(*run) if run[1:] else run[0] for run in runs))
    values = (
        families and sequence(*families),
        (numbers or text == INHERIT) and sequence(tagged(0, numbers or NULL)),
    )
    for number, value in zip((28, 29) if reconsidered else (7, 8), values, strict=True):
        if value:
            yield x509.UnrecognizedExtension(_pkix(f"1.{number}"), value), True


def _pkix(ending):
    return x509.ObjectIdentifier(f"1.3.6.1.5.5.7.{ending}")


def _access(*pairs):
    uri = x509.UniformResourceIdentifier
    return [x509.AccessDescription(_pkix(f"48.{n}"), uri(where)) for n, where in pairs if where]


def _name(key, is_utf8=False):
    text = x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest.hex()
    kind = x509.name._ASN1Type(12 if is_utf8 else 19)
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text, kind)])


def roa_content(text):
    """From `10.0.0.0/8-24 2001:db8::/32 64500`."""
    *prefixes, asn = text.split()
    families = {}
    for prefix, _, longest in (each.partition("-") for each in prefixes):
        address = sequence(
            bits(network := ip_network(prefix)), integer(int(longest)) if longest else b""
        )
        families.setdefault(b"\0\1" if network.version == 4 else b"\0\2", []).append(address)
    blocks = (sequence(octets(afi), sequence(*listed)) for afi, listed in families.items())
    return sequence(integer(int(asn)), sequence(*blocks))


class Ca:
    """What it makes lies in `files`, and reaches its host with `issue`."""

    def __init__(self, name, host, parent=None, resources=EVERYTHING, folder=None, **options):
        self.name, self.host, self.parent = name, host, parent
        self.key = options.pop("key", None) or new_key()
        self.folder = folder or f"{host.module}{name}/"
        self.manifest_name, self.notify = f"{name}.mft", options.pop("notify", host.notify)
        self.files, self.revoked, self.number, self._issued = {}, [], 0, []
        self._serials = itertools.count(1)
        self.uri = f"{parent.folder if parent else host.module}{name}.cer"
        self.certify(resources, **options)

    def certify(self, resources, **options):
        manifest = options.pop("manifest", self.folder + self.manifest_name)
        sia = _access((5, self.folder), (10, manifest), (13, self.notify))
        issuer = self.parent or self
        self.certificate = issuer.sign_certificate(self.key, resources, sia, is_ca=True, **options)
        if self.parent:
            self.parent.files[f"{self.name}.cer"] = self.certificate
        else:
            self.host.files[self.uri] = self.certificate

    def child(self, name, resources=INHERIT, host=None, **options):
        return Ca(name, host or self.host, self, resources, **options)

    def tal(self, *uris):
        info = self.key.public_key().public_bytes(
            DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        https = f"{self.host.origin}/{self.name}.cer"
        return "\n".join([*(uris or (https, self.uri)), "", encodebytes(info).decode()])

    def sign_certificate(
        self, key, resources, sia, is_ca=False, since=-DAY, until=300 * DAY, reconsidered=False,
        crl=None, utf8=False, more=(),
    ):  # fmt: skip
        """`since` and `until` count from now."""
        public, now = key.public_key(), time.time()
        self.last_serial = next(self._serials)
        dates = moment(now + since), moment(now + until)
        builder = x509.CertificateBuilder(
            _name(self.key, utf8), _name(key), public, self.last_serial, *dates
        )
        usage = x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False)
        policy = x509.PolicyInformation(_pkix("14.3" if reconsidered else "14.2"), None)
        extensions = [
            (x509.SubjectKeyIdentifier.from_public_key(public), False),
            (usage, True),
            (x509.CertificatePolicies([policy]), True),
            *_resources(resources, reconsidered),
            *more,
        ]
        extensions += [(x509.BasicConstraints(True, None), True)] * is_ca
        extensions += [(x509.SubjectInformationAccess(sia), False)] * bool(sia)
        if self.parent or key is not self.key:
            where = [x509.UniformResourceIdentifier(crl or f"{self.folder}{self.name}.crl")]
            extensions += [
                (self._aki(), False),
                (
                    x509.CRLDistributionPoints([x509.DistributionPoint(where, None, None, None)]),
                    False,
                ),
                (x509.AuthorityInformationAccess(_access((2, self.uri))), False),
            ]
        for value, is_critical in extensions:
            builder = builder.add_extension(value, is_critical)
        return builder.sign(self.key, hashes.SHA256()).public_bytes(DER)

    def _aki(self):
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())

    def sign(self, name, content, resources, signing_time=True, at=None, **options):
        key, kind = new_key(), oid(f"1.2.840.113549.1.9.16.1.{CONTENT_TYPES[name[-3:]]}")
        sia = _access((11, at or self.folder + name))
        certificate = self.sign_certificate(key, resources, sia, **options)
        values = {3: kind, 4: octets(hashlib.sha256(content).digest())}
        if signing_time:
            values[5] = core.UTCTime(moment(time.time() - 60)).dump()
        attributes = set_of(
            *(sequence(oid(f"1.2.840.113549.1.9.{n}"), set_of(v)) for n, v in values.items())
        )
        signer = sequence(
            integer(3),
            parser.emit(
                2, 0, 0, x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest
            ),
            sequence(SHA_256),
            b"\xa0" + attributes[1:],
            sequence(oid("1.2.840.113549.1.1.1"), NULL),
            octets(key.sign(attributes, padding.PKCS1v15(), hashes.SHA256())),
        )
        body = set_of(sequence(SHA_256)), sequence(kind, tagged(0, octets(content)))
        signed = sequence(integer(3), *body, tagged(0, certificate), set_of(signer))
        self.files[name] = sequence(oid("1.2.840.113549.1.7.2"), tagged(0, signed))
        return self.files[name]

    def roa(self, name, text, resources=None, **options):
        prefixes = " ".join(each.partition("-")[0] for each in text.split()[:-1])
        return self.sign(f"{name}.roa", roa_content(text), resources or prefixes, **options)

    def aspa(self, name, customer, *providers, resources=None, version=1, **options):
        listed = sequence(*map(integer, providers))
        content = sequence(tagged(0, integer(version)), integer(customer), listed)
        return self.sign(f"{name}.asa", content, resources or f"AS{customer}", **options)

    def ghostbusters(self, who, card=VCARD):
        return self.sign(f"{who}.gbr", card.format(who).encode(), INHERIT)

    def router(self, name, resources, key=None, purpose="3.30", sia=None, **options):
        key = key or ec.generate_private_key(ec.SECP256R1())
        usage = [(x509.ExtendedKeyUsage([_pkix(purpose)]), False)]
        sia = _access((11, sia))
        self.files[f"{name}.cer"] = self.sign_certificate(
            key, resources, sia, more=usage, **options
        )
        return self.files[f"{name}.cer"]

    def crl(self, since=-60, until=DAY):
        now, revoked = time.time(), x509.RevokedCertificateBuilder().revocation_date(moment(0))
        builder = x509.CertificateRevocationListBuilder(
            _name(self.key),
            moment(now + since),
            moment(now + until),
            revoked_certificates=[revoked.serial_number(each).build() for each in self.revoked],
        )
        builder = builder.add_extension(self._aki(), False)
        builder = builder.add_extension(x509.CRLNumber(self.number), False)
        return builder.sign(self.key, hashes.SHA256()).public_bytes(DER)

    def issue(self, since=-60, until=DAY, crl=None, **options):
        """A new CRL and manifest. An empty `crl` leaves the CRL out."""
        self.number += 1
        self.files[f"{self.name}.crl"] = self.crl(since, until) if crl is None else crl
        listed = {name: data for name, data in self.files.items() if data and name[-3:] != "mft"}
        entries = (
            sequence(core.IA5String(name).dump(), b"\3\x21\0" + hashlib.sha256(data).digest())
            for name, data in listed.items()
        )
        times = (core.GeneralizedTime(moment(time.time() + each)).dump() for each in (since, until))
        content = sequence(integer(self.number), *times, SHA_256, sequence(*entries))
        listed[self.manifest_name] = self.sign(self.manifest_name, content, INHERIT, **options)
        for uri in self._issued:
            self.host.files.pop(uri, None)
        self._issued = [self.folder + name for name in listed]
        self.host.files.update(zip(self._issued, listed.values(), strict=True))
