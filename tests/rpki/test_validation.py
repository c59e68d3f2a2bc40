"""Whole runs over a tree on loopback."""

import os
import random
import shutil
import time

import pytest
from cryptography import x509

from irrmirror.errors import UsageError
from irrmirror.rpki.validation import point_verification, pool
from tests.support import trees
from tests.support.authorities import DAY, EVERYTHING, Ca
from tests.support.trees import ADDED, ALL, DELEGATED, FAULTS, HOSTED, ONLY_OF_RRDP

CASES = [(each, ["rrdp", "rsync"]) for each in FAULTS]
CASES += [(each, ["rsync"]) for each in FAULTS if each not in ONLY_OF_RRDP]


@pytest.mark.parametrize(
    ("fault", "transports"), CASES, ids=lambda e: getattr(e, "__name__", None) or e[0]
)
def test_a_fault_costs_only_its_own_repository(tree, validate, fault, transports, tmp_path):
    assert validate(transports=transports).vrps == ALL
    fault(tree)
    timeout = 1.5 if fault is trees.trickled_bytes else 60
    run = validate(transports=transports, fetch_timeout=timeout, max_repository_size=2_000_000)
    expected, said = FAULTS[fault]
    assert run.vrps == expected
    assert said in run.said if said else '"message"' not in run.said
    if fault is not trees.trickled_bytes:  # on a busy machine, that timeout can hit anyone
        assert (run.of(tree.registry)["state"], run.of(tree.registry)["problems"]) == (
            "current",
            [],
        )
    assert not list(tmp_path.rglob("escaped*"))


def test_the_last_good_copy_serves_until_it_expires_and_then_the_contact_is_shown(tree, validate):
    tree.publish(tree.delegated, until=3600)
    validate()
    trees.missing_file(tree)
    kept = validate(later=3000)
    assert (kept.vrps, kept.of(tree.own)["state"]) == (ALL, "degraded")
    lost = validate(later=4000)
    assert (lost.vrps, lost.of(tree.own)["points_lost"]) == (HOSTED, 1)
    [problem] = lost.of(tree.own)["problems"]
    assert "has been stale since" in problem["message"]
    assert problem["contact"] == "noc, noc@example.net"


def test_a_point_that_is_stale_at_first_sight_has_a_contact_or_its_parents(tree, validate):
    tree.anchor.ghostbusters("registry")
    tree.publish(tree.anchor)
    tree.publish(tree.delegated, tree.hosted, since=-50, until=-10)
    run = validate()
    assert not run.vrps
    assert run.of(tree.own)["problems"][0]["contact"] == "noc, noc@example.net"
    assert run.of(tree.registry)["problems"][0]["contact"] == "registry, registry@example.net"


def test_one_last_good_copy_serves_both_transports(tree, validate):
    validate(transports=["rsync"])
    trees.altered_file(tree)
    assert validate(transports=["rrdp"]).vrps == ALL


def test_only_what_has_changed_is_verified_but_the_rest_still_expires(tree, validate):
    tree.hosted.roa("brief", "10.1.1.0/24 64501", until=600)
    tree.hosted.roa("early", "10.1.2.0/24 64501", since=900)
    tree.publish(tree.hosted)
    assert (first := validate()).health.verified == 14
    assert first.vrps == ALL | {"10.1.1.0/24-24 64501"}
    later = validate(later=1000)
    assert (later.health.verified, later.vrps) == (0, ALL | {"10.1.2.0/24-24 64501"})
    trees.healthy(tree)
    assert validate().health.verified == 3  # the manifest, the CRL and the new ROA


def test_a_file_that_has_not_changed_can_be_revoked(tree, validate):
    tree.delegated.certify("10.2.0.0/16")
    serial = tree.anchor.last_serial
    tree.publish(tree.anchor)
    assert validate().vrps == ALL
    tree.anchor.revoked.append(serial)
    tree.publish(tree.anchor)
    run = validate()
    assert (run.vrps, run.health.verified) == (HOSTED, 2)


@pytest.mark.parametrize("is_down", [False, True])
def test_a_ca_that_loses_resources_loses_the_roas_for_them(tree, validate, is_down):
    validate()
    if is_down:
        trees.missing_file(tree)
    tree.delegated.certify("10.2.1.0/24")
    tree.publish(tree.anchor)
    assert validate().vrps == HOSTED | {"10.2.1.0/24-24 64503"}


def test_a_payload_expires_with_whatever_above_it_ends_first(tree, validate):
    tree.hosted.certify("10.1.0.0/16 2001:db8:1::/48", until=500)
    tree.publish(tree.anchor, until=2000)
    tree.publish(tree.delegated, crl=tree.delegated.crl(until=1000))
    ends = sorted(expires - time.time() for expires, _ in validate().payloads.vrps.values())
    assert ends == pytest.approx([500, 500, 1000, 1000], abs=200)


@pytest.mark.parametrize("reconsidered", [False, True])
def test_overclaiming_costs_all_or_under_rfc_8360_only_the_excess(tree, validate, reconsidered):
    greedy = tree.delegated.child(
        "greedy", "10.2.2.0/24 10.9.0.0/16 AS64502 AS64999", reconsidered=reconsidered
    )
    greedy.roa("held", "10.2.2.0/24 64504", reconsidered=reconsidered)
    greedy.roa("mixed", "10.2.2.0/25 10.9.0.0/16 64504", reconsidered=reconsidered)
    greedy.router("mixed", "AS64502 AS64999", reconsidered=reconsidered)
    greedy.aspa("excess", 64999, 1, reconsidered=reconsidered)
    tree.publish(tree.delegated, greedy)
    run = validate()
    assert run.vrps == (ALL | {ADDED} if reconsidered else ALL)
    assert not (run.payloads.router_keys or run.payloads.aspas)
    assert "it claims 10.9.0.0/16" in run.said


def test_strict_mode_refuses_what_is_otherwise_warned_of(tree, validate):
    tree.delegated.roa("undated", "10.2.2.0/24 64504", signing_time=False)
    tree.hosted.roa("both", "10.1.0.0/16-24 2001:db8:1::/48 64501", utf8=True)
    tree.publish(tree.delegated, tree.hosted)
    assert (lenient := validate()).vrps == ALL | {ADDED}
    assert "no signing-time" in lenient.said and "not a PrintableString" in lenient.said
    assert validate(strict=True).vrps == DELEGATED


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (lambda tree: {"crl": b""}, "does not list its CRL"),
        (lambda tree: {"crl": tree.hosted.crl()}, "its CRL: it names"),
        (lambda tree: {"crl": tree.delegated.crl(-50, -10)}, "its CRL: it is stale"),
        (lambda tree: {"since": 600}, "is in the future"),
        (lambda tree: {"at": f"{tree.own.module}other.mft"}, "RFC 9981 §4"),
        (lambda tree: tree.delegated.revoked.extend(range(1, 99)) or {}, "its manifest is revoked"),
    ],
)
def test_a_manifest_that_fails_a_check_is_a_failed_fetch(tree, validate, options, said):
    validate()
    tree.add_roa(**options(tree))
    tree.publish()
    assert (run := validate()).vrps == ALL
    assert said in run.said


def test_what_is_unlisted_or_points_to_another_crl_is_not_used(tree, validate):
    tree.delegated.roa("astray", "10.2.3.0/24 64504", crl=f"{tree.delegated.folder}other.crl")
    tree.delegated.files["future.xyz"] = b"of a kind that is not known yet"
    tree.delegated.issue()
    tree.own.files[f"{tree.delegated.folder}x.roa"] = tree.delegated.roa("x", "10.2.4.0/24 64504")
    tree.publish()
    assert (run := validate()).vrps == ALL
    assert "RFC 9829 §3.2" in run.said


def test_a_manifest_outside_the_folder_is_not_used(tree, validate):
    tree.delegated.certify("10.2.0.0/16", manifest=f"{tree.own.module}elsewhere/delegated.mft")
    tree.publish(tree.anchor)
    assert (run := validate()).vrps == HOSTED
    assert "RFC 9286 §6.1" in run.said


@pytest.mark.parametrize(("since", "is_taken"), [(-5, True), (-7200, False)])
def test_a_renamed_manifest_may_start_counting_again_but_not_go_back_in_time(
    tree, validate, since, is_taken
):
    validate()
    tree.delegated.manifest_name, tree.delegated.number = "renamed.mft", -1
    tree.delegated.certify("10.2.0.0/16")
    tree.add_roa(since=since)
    tree.publish(tree.anchor)
    run = validate()
    assert run.vrps == (ALL | {ADDED} if is_taken else ALL)
    assert ("no longer named delegated.mft" if is_taken else "replay") in run.said


def test_a_number_that_starts_again_counts_only_once_the_old_manifest_has_expired(tree, validate):
    tree.publish(tree.delegated, until=600)
    validate()
    tree.delegated.number = 0
    tree.add_roa(since=-5)
    tree.publish()
    assert validate().vrps == ALL
    assert validate(later=700).vrps == ALL | {ADDED}


def test_certifying_anothers_key_does_not_displace_them(tree, validate):
    tree.delegated.child("hosted", "10.2.7.0/24", tree.registry, key=tree.hosted.key)
    victim = tree.hosted.child("victim", "10.1.5.0/24")
    victim.roa("own", "10.1.5.0/24 64505")
    tree.delegated.child("victim", "10.2.7.0/24", tree.registry, key=victim.key)
    tree.publish(tree.delegated, tree.hosted, victim)
    assert validate().vrps == validate().vrps == ALL | {"10.1.5.0/24-24 64505"}


def test_one_key_may_have_two_publication_points(tree, validate):
    one = tree.hosted.child("one", "10.1.5.0/24")
    two = tree.delegated.child("two", "10.2.5.0/24", key=one.key)
    one.roa("r", "10.1.5.0/24 1")
    two.roa("r", "10.2.5.0/24 2")
    tree.publish(tree.hosted, tree.delegated, one, two)
    assert validate().vrps == ALL | {"10.1.5.0/24-24 1", "10.2.5.0/24-24 2"}


def test_a_manifest_that_is_issued_during_the_run_is_not_in_the_future(tree, validate):
    def late(web):
        time.sleep(1.1)
        tree.publish(tree.delegated, since=0)
        web.answer(200, tree.own.pages["/notification.xml"])

    tree.own.pages["/notification.xml"] = late
    assert validate().vrps == ALL


def test_a_point_that_drops_out_keeps_its_guard_against_replays(tree, validate, tmp_path):
    validate()
    for path in (tmp_path / "rpki/cache/points").iterdir():
        os.utime(path, (time.time() - 9 * DAY,) * 2)
    validate()
    certificate = tree.anchor.files.pop("delegated.cer")
    tree.publish(tree.anchor)
    assert validate().vrps == HOSTED
    tree.anchor.files["delegated.cer"] = certificate
    tree.anchor.issue()
    trees.replayed_manifest(tree)
    assert validate().vrps == ALL


@pytest.mark.parametrize("fault", ["manifest", "certificate", "in part"])
def test_an_anchor_is_lost_with_the_registrys_own_ca(tree, validate, fault):
    anchor = tree.anchor
    anchor.notify = None
    anchor.certify(EVERYTHING)
    if fault != "in part":
        anchor.files.clear()
    online = anchor.child("online", until=-5 if fault == "certificate" else DAY)
    member = online.child("member")
    member.roa("r", "10.5.0.0/16 1")
    tree.publish(anchor, member)
    tree.publish(online, until=600)
    if fault == "in part":
        assert not validate().health.has_lost_an_anchor
    assert validate(later=900).health.has_lost_an_anchor


@pytest.mark.parametrize(("limit", "value"), [("MAX_POINT_BYTES", 4000), ("MAX_POINT_PAYLOADS", 2)])
def test_a_point_that_is_too_large_is_refused(validate, monkeypatch, limit, value):
    monkeypatch.setattr(point_verification, limit, value)
    assert (run := validate()).vrps == HOSTED
    assert f"more than {value:,}" in run.said


def test_a_trust_anchor_is_kept_and_never_swapped_or_rolled_back(tree, validate):
    old = tree.anchor.certificate
    tree.anchor.certify(EVERYTHING, since=-600)
    tree.publish()
    validate()
    stranger = Ca("stranger", tree.registry).certificate
    for served, said in (
        (old, "older than the one in the cache"),
        (stranger, "not the one in the TAL"),
    ):
        tree.registry.files[tree.anchor.uri] = served
        tree.publish()
        assert (run := validate()).vrps == ALL
        assert run.health.anchors[0].state == "failing" and said in run.said
    assert validate(offline=True, later=400 * DAY).health.has_lost_an_anchor


def test_a_tal_that_goes_bad_costs_no_other_and_leaves_its_last_good_copy(tree, validate):
    validate()
    for path in tree.tal, tree.folder / "new.tal":
        path.write_text("<html>")
    run = validate(tals=str(tree.folder))
    assert (run.vrps, [anchor.state for anchor in run.health.anchors]) == (ALL, ["lost", "failing"])
    tree.tal.unlink()
    assert validate().vrps == ALL
    with pytest.raises(UsageError, match="cannot read"):
        validate(tals=str(tree.folder / "absent"))


def test_the_failure_of_a_second_rsync_module_is_not_hidden(tree, validate):
    folder = tree.registry.module.replace("/repo/", "/members/")
    tree.publish(member := tree.anchor.child("member", folder=folder), tree.anchor)
    validate()
    tree.registry.down = {"rrdp"}
    run = validate()
    assert (run.health.anchors[0].state, run.of(tree.registry)["state"]) == (
        "failing",
        "degraded",
    )
    [problem] = run.of(tree.registry)["problems"]
    assert problem["uri"].startswith(member.folder) and "Unknown module" in problem["message"]


def test_offline_nothing_is_fetched_and_the_result_is_the_same(tree, validate):
    assert validate(offline=True).health.has_lost_an_anchor
    trees.bad_max_lengths(tree)
    online = validate()
    tree.registry.requests.clear()
    assert (offline := validate(offline=True)).payloads.vrps == online.payloads.vrps
    assert offline.of(tree.own)["problems"] == online.of(tree.own)["problems"]
    assert not tree.registry.requests


@pytest.mark.parametrize("transport", ["rrdp", "rsync"])
def test_a_damaged_cache_mends_itself(tree, validate, tmp_path, transport):
    cache = tmp_path / "rpki/cache"
    for pattern in "*/*/index.json", "points/*", "contacts.json", "anchors/*":
        validate(transports=[transport])
        for path in cache.glob(pattern):
            path.write_bytes(path.read_bytes()[:20])
        assert validate(transports=[transport]).vrps == ALL
    for path in [*cache.glob("rrdp/*/pack-*"), *cache.glob("rsync/**/*.roa")]:
        path.write_bytes(bytes(path.stat().st_size))
    shutil.rmtree(cache / "points")
    for _ in tree.hosts:  # a run finds the damage, and the next fetches that repository anew
        validate(transports=[transport])
    assert validate(transports=[transport]).vrps == ALL


def test_processes_find_what_one_would(validate, monkeypatch):
    monkeypatch.setattr(pool, "FILES_IN_PROCESS", 0)
    assert validate(workers=2).vrps == ALL


@pytest.mark.parametrize("seed", range(3))
def test_after_any_history_a_cache_gives_what_a_cold_start_does(tree, validate, seed, tmp_path):
    chance, serials = random.Random(seed), []
    for step in range(8):
        for _ in range(chance.randint(1, 3)):
            ca, name = tree.delegated, f"r{chance.randrange(4)}"
            match chance.randrange(5):
                case 0 | 1:
                    ca.roa(name, f"10.2.{chance.randrange(256)}.0/24 {step + 1}")
                    serials.append(ca.last_serial)
                case 2:
                    ca.files.pop(f"{name}.roa", None)
                case 3:
                    ca.revoked = chance.sample(serials, len(serials) // 2)
                case 4:
                    ca.certify(chance.choice(["10.2.0.0/16", "10.2.0.0/17", "10.2.128.0/17"]))
            tree.publish(tree.anchor, ca)
        warm = validate(transports=[chance.choice(["rrdp", "rrdp", "rsync"])])
        cold = validate.func(tree, tmp_path / f"cold{step}")
        assert warm.payloads.vrps == cold.payloads.vrps


@pytest.mark.parametrize("is_critical", [False, True])
def test_an_unknown_extension_is_fatal_only_if_it_is_critical(tree, validate, is_critical):
    unknown = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"\5\0")
    tree.delegated.certify("10.2.0.0/16 AS64502-64510", more=[(unknown, is_critical)])
    tree.publish(tree.anchor)
    assert (run := validate()).vrps == (HOSTED if is_critical else ALL)
    assert "does not know" in run.said
    assert validate(strict=True).vrps == HOSTED


@pytest.mark.parametrize("transport", ["rrdp", "rsync"])
def test_a_ca_may_name_its_module_without_a_slash(tree, validate, transport):
    host = tree.new_host()
    whole = tree.anchor.child("whole", "10.3.0.0/16", host, folder=host.module)
    whole.folder = host.module.removesuffix("/")
    whole.certify("10.3.0.0/16", manifest=host.module + whole.manifest_name)
    whole.folder = host.module
    whole.roa("one", "10.3.0.0/16 64505")
    tree.publish(tree.anchor, whole)
    assert validate(transports=transport).vrps == ALL | {"10.3.0.0/16-16 64505"}
