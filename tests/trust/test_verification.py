"""Signatures made by GnuPG, judged by whichever engine can."""

import zlib
from datetime import UTC, datetime, timedelta

import pytest
from freezegun import freeze_time
from hypothesis import given
from hypothesis import strategies as st

from irrmirror.trust import gpg, sequoia
from irrmirror.trust.certificates import read_certificate, read_certificates, read_key_file
from irrmirror.trust.packets import OpenPgpError, Packet, dearmored, packets
from irrmirror.trust.signatures import read_signatures
from irrmirror.trust.signing import Signer, SigningError
from irrmirror.trust.verification import Verified, Verifier
from tests.support.keys import key

TEXT = b"route: 192.0.2.0/24\ndescr: one \norigin: AS64500\n"
CREATED, SIGNED = "20200101T000000", "20200601T000000"


def judge(signer, armor, text=TEXT, year=2020, weak=False):
    """None if the signature holds, or else why not."""
    verifier = Verifier(datetime(year, 6, 1, tzinfo=UTC), weak)
    result = verifier.verify_armor(armor, [read_certificate(signer.armor.encode())], [text])
    return None if isinstance(result, Verified) else result.reason


@pytest.mark.parametrize("algorithm", ["ed25519", "rsa2048", "nistp256", "brainpoolP256r1"])
def test_every_form_of_signature_holds_for_its_text_alone(keyring, algorithm):
    signer = keyring.generate("a", algorithm)
    for options in (
        ["--detach-sign"],
        ["--detach-sign", "--textmode"],
        ["--sign"],
        ["--sign", "--textmode", "--compress-algo=bzip2"],
        ["--sign", "--compress-algo=none"],
        ["--clearsign"],
    ):
        armor = signer.using(*options).sign(TEXT)
        assert judge(signer, armor) is None, options
        assert "does not match" in judge(signer, armor, TEXT + b"mnt-by: THIEF\n")
        assert "another key" in judge(key("b"), armor)


def test_text_mode_takes_crlf_for_lf_and_never_a_lone_cr(keyring):
    signer = keyring.generate("a")
    armor = signer.sign(TEXT)
    assert judge(signer, armor, TEXT.replace(b"\n", b"\r\n")) is None
    for altered in (b"\rorigin", b"\r\r\norigin", b"\r\0\norigin"):
        assert "does not match" in judge(signer, armor, TEXT.replace(b"\norigin", altered))
    with_cr = TEXT.replace(b"one", b"o\rne")
    assert judge(signer, signer.sign(with_cr), with_cr) is None


def test_the_end_of_a_very_long_line_is_covered_too(keyring):
    signer = keyring.generate("a", "rsa1024")
    line = b"remarks: " + b"x" * 30_000
    arguments = "--armor", "--detach-sign", "--textmode"
    armor = keyring.gpg(*arguments, data=line + b"\n", check=False).stdout
    assert "does not match" in judge(signer, armor, line + b" altered\n", weak=True)


def test_a_key_is_judged_at_the_labels_time_and_not_today(keyring):
    signer = keyring.generate("a", expire="1y", at=CREATED)
    armor = signer.using(at=SIGNED).sign(TEXT)
    assert judge(signer, armor, year=2020) is None
    assert "had expired on 2020-12-31" in judge(signer, armor, year=2021)


def test_a_signature_is_judged_at_the_labels_time_too(keyring):
    signer = keyring.generate("a", at=CREATED)
    armor = signer.using("--detach-sign", "--default-sig-expire=30d", at=SIGNED).sign(TEXT)
    assert judge(signer, armor, year=2020) is None
    assert "signature had expired" in judge(signer, armor, year=2021)


def test_a_signer_whose_clock_is_ahead_of_ours(keyring):
    signer = keyring.generate("a")
    assert judge(signer, signer.using(at="20370101T000000").sign(TEXT), year=2037) is None


def test_sequoia_bears_a_signers_clock_as_far_as_we_leave_it_to_sequoia(keyring):
    signer, now = keyring.generate("a"), datetime.now(UTC)
    armor = signer.using(at=int(now.timestamp()) + 15 * 60).sign(TEXT)
    (signature,), certificate = read_signatures(armor), read_certificate(signer.armor.encode())
    assert sequoia.verifies(certificate.parsed, signature.parsed, TEXT)


@pytest.mark.parametrize("ahead", [-86400, 15, 900, 86400])
def test_no_clock_decides_on_a_subkey_with_a_weak_back_signature(keyring, ahead):
    signer, now = keyring.with_weak_back_signature("a"), datetime.now(UTC)
    armor = signer.using(at=int(now.timestamp()) + ahead).sign(TEXT)
    certificates = [read_certificate(signer.armor.encode())]
    for day in (-1, 0, 1):
        with freeze_time(now + timedelta(days=day)):
            refusal = Verifier(now).verify_armor(armor, certificates, [TEXT])
            assert "a back-signature with SHA-1" in refusal.reason
            assert Verifier(now, True).verify_armor(armor, certificates, [TEXT]).certificate


def test_a_signature_outlives_the_renewal_of_its_key(keyring):
    signer = keyring.generate("a", expire="1y", at=CREATED)
    armor = signer.using(at=SIGNED).sign(TEXT)
    keyring.gpg("--quick-set-expire", signer.fingerprint, "never")
    assert judge(signer, armor, year=2022) is None
    assert "does not match" in judge(signer, armor, TEXT + b"x", year=2022)


def test_a_revoked_key_signs_nothing(keyring):
    signer = keyring.generate("a")
    armor = signer.sign(TEXT)
    signer.revoke()
    assert "is revoked" in judge(signer, armor)


def test_a_subkey_counts_for_its_primary_only_if_it_is_bound_to_it(keyring):
    signer = keyring.generate("a", usage="cert")
    keyring.gpg("--passphrase", "", "--quick-add-key", signer.fingerprint, "ed25519", "sign")
    armor = signer.sign(TEXT)
    assert judge(signer, armor) is None

    whole = dearmored(signer.armor.encode())
    other = dearmored(keyring.generate("b").armor.encode())
    stolen = read_certificate(other + whole[whole.index(b"\xb8\x33\x04") :])
    result = Verifier(datetime.now(UTC)).verify_armor(armor, [stolen], [TEXT])
    assert not isinstance(result, Verified)


@pytest.mark.parametrize(
    ("algorithm", "making", "signing", "weakness"),
    [
        ("rsa1024", [], [], "RSA of 1024 bits"),
        ("dsa1024", [], ["--digest-algo=SHA1"], "DSA"),
        ("rsa2048", [], ["--digest-algo=SHA1"], "a hash of SHA-1"),
        ("rsa2048", ["--cert-digest-algo=SHA1"], [], "a self-signature with SHA-1"),
    ],
)
def test_weak_keys_are_an_opt_in(keyring, algorithm, making, signing, weakness):
    signer = keyring.generate("a", algorithm, options=making)
    armor = signer.using("--detach-sign", *signing).sign(TEXT)
    assert weakness in judge(signer, armor)
    assert judge(signer, armor, weak=True) is None
    assert "does not match" in judge(signer, armor, TEXT + b"x", weak=True)


@pytest.mark.parametrize("text", [TEXT, TEXT + b"x"])
def test_both_engines_agree(keyring, text):
    signer = keyring.generate("a")
    armor = signer.sign(TEXT)
    (signature,), certificate = read_signatures(armor), read_certificate(signer.armor.encode())
    by_gpg = gpg.verifies(
        certificate.binary, signature.packet, text, int(signature.created.timestamp())
    )
    assert by_gpg == (judge(signer, armor, text) is None) == (text == TEXT)


def test_a_compression_bomb_is_refused():
    bomb = zlib.compress(bytes(Packet(11, bytes(40 << 20))), 1)
    assert "cut off" in judge(key("a"), bytes(Packet(8, b"\2" + bomb)))


def test_a_private_key_is_not_taken_for_a_public_one():
    with pytest.raises(OpenPgpError, match="private key"):
        read_certificates(str(key("a").secret).encode())


@given(st.integers(0, 400), st.integers(0, 255), st.booleans())
def test_damaged_packets_end_in_a_verdict(at, value, in_key):
    certificate, signature = (
        bytearray(dearmored(d)) for d in (key("a").armor.encode(), key("a").sign(TEXT))
    )
    damaged = certificate if in_key else signature
    damaged[at % len(damaged)] = value
    try:
        keys = read_certificates(bytes(certificate))
    except OpenPgpError:
        keys = []
    result = Verifier(datetime.now(UTC)).verify_armor(bytes(signature), keys, [TEXT + b"x"])
    assert not isinstance(result, Verified)


@pytest.mark.parametrize("algorithm", ["ed25519", "brainpoolP256r1"])  # in-process, and by gpg
def test_gpg_accepts_what_we_sign(keyring, tmp_path, algorithm):
    signer = Signer(keyring.generate("node", algorithm).fingerprint, keyring.home)
    (tmp_path / "sig").write_bytes(signer.sign(TEXT))
    assert keyring.gpg("--verify", tmp_path / "sig", "-", data=TEXT, check=False).returncode == 0


def test_a_locked_key_is_an_outage_not_a_prompt(keyring):
    (keyring.home / "gpg-agent.conf").write_text("pinentry-program /bin/false\ns2k-count 65536\n")
    locked = keyring.generate("node", passphrase="secret")
    keyring.stop()
    with pytest.raises(SigningError):
        Signer(locked.fingerprint, keyring.home).sign(TEXT)


@pytest.mark.parametrize(("old", "new"), [(" ", "\xa0"), ("\n", "\r"), ("\n", "\r\n")])
def test_a_key_that_was_pasted_from_a_web_page(tmp_path, old, new):
    armor = key("a").armor
    (path := tmp_path / "key.asc").write_bytes(armor.replace(old, new).encode())
    assert read_key_file(path) == read_certificates(armor.encode())


def damaged(packet):
    return Packet(packet.tag, packet.body[:-1] + bytes([packet.body[-1] ^ 1]))


@pytest.mark.parametrize("algorithm", ["ed25519", "rsa2048", "brainpoolP256r1"])
@pytest.mark.parametrize("change", ["revoke it", "revoke the subkey", "let both expire"])
def test_only_what_a_key_has_really_signed_counts_against_it(keyring, algorithm, change):
    signer = keyring.generate("a", algorithm, usage="cert", at=CREATED)
    add = "--quick-add-key", signer.fingerprint, algorithm + "/ecdsa" * ("P256" in algorithm)
    keyring.gpg("--passphrase", "", *add, "sign", at=CREATED)
    armor, before = signer.using(at=SIGNED).sign(TEXT), exported(signer)
    if change == "revoke it":
        signer.revoke()
    elif change == "revoke the subkey":
        answers = b"key 1\nrevkey\ny\n1\n\ny\nsave\n"
        keyring.gpg("--command-fd=0", "--edit-key", signer.fingerprint, data=answers)
    else:
        for subkeys in (["*"], []):
            keyring.gpg("--quick-set-expire", signer.fingerprint, "1d", *subkeys, at=SIGNED)

    def holds(spoil):
        forged = [spoil(packet) for packet in exported(signer) if packet not in before]
        certificate = read_certificate(b"".join(map(bytes, before + forged)))
        result = Verifier(datetime.now(UTC)).verify_armor(armor, [certificate], [TEXT])
        return isinstance(result, Verified)

    assert holds(damaged)
    assert not holds(lambda packet: packet)


def exported(signer):
    return list(packets(dearmored(signer.armor.encode())))


def test_forged_revocations_do_not_hide_a_real_one():
    real = exported(key("a").revoked())[-1]
    forged = [Packet(2, real.body[:-2] + bytes([n, real.body[-1] ^ 1])) for n in range(100)]
    for revocations, is_revoked in ((forged, False), ([*forged, real, *forged], True)):
        binary = b"".join(map(bytes, exported(key("a")) + revocations))
        assert read_certificate(binary).is_self_revoked == is_revoked


@given(st.data())
def test_packets_that_a_stranger_adds_to_a_key_change_nothing(data):
    genuine, theirs = exported(key("a")), exported(key("b").revoked())
    *_, revocation = exported(key("a").revoked())
    strays = [damaged(packet) for packet in [*genuine, revocation] if packet.tag == 2]
    strays += [*theirs[1:], Packet(17, b"\xff"), Packet(14, b"\x09" * 9), Packet(2, b"\x09" * 9)]
    mixed = list(genuine)
    for stray in data.draw(st.lists(st.sampled_from(strays), max_size=6)):
        mixed.insert(data.draw(st.integers(1, len(mixed))), stray)
    expected, found = (read_certificate(b"".join(map(bytes, each))) for each in (genuine, mixed))
    assert found.keys == expected.keys
