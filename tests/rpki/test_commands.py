"""`rpki validate` and `rpki inspect`."""

import csv
import json
import time
from datetime import UTC, datetime, timedelta

import pytest

from tests.support import trees
from tests.support.authorities import DAY, Ca
from tests.support.site import irrmirror, toml


@pytest.fixture
def run(tree, tmp_path):
    def command(*arguments, **settings):
        config = tmp_path / "irrmirror.toml"
        config.write_text(
            toml("[node]", {"name": "RP"}) + toml("[rpki]", tree.settings(**settings))
        )
        return irrmirror("--config", config, "rpki", "validate", *arguments)

    return command


def vrps_in(text):
    return {"{prefix}-{maxLength} {asn}".format(**each) for each in json.loads(text)["roas"]}


def test_json_and_csv_are_as_rpki_client_writes_them(tree, run, tmp_path):
    tree.delegated.aspa("up", 64502, 64500, 64501)
    tree.delegated.router("edge", "AS64503")
    tree.publish(tree.delegated)
    result = run()
    assert (result.code, vrps_in(result.out)) == (0, trees.ALL)
    assert "4 VRPs, 1 router key and 1 ASPA from 3 publication points" in result.err
    found = json.loads(result.out)
    assert (found["aspas"][0]["providers"], found["bgpsec_keys"][0]["asn"]) == (
        [64500, 64501],
        64503,
    )
    table = tmp_path / "vrps.csv"
    assert run("-o", table).out == ""
    assert table.read_text() == run("--format", "csv").out
    first = next(csv.DictReader(table.read_text().splitlines()))
    assert int(first.pop("Expires")) == pytest.approx(time.time() + DAY, abs=600)
    assert first == {
        "ASN": "AS64501",
        "IP Prefix": "10.1.0.0/16",
        "Max Length": "24",
        "Trust Anchor": "test",
    }


def test_offline_it_calls_nobody_and_the_cache_still_expires(tree, run, tmp_path):
    assert "a trust anchor is lost" in run("--offline").err
    run("-o", output := tmp_path / "vrps.json")
    trees.healthy(tree)
    calls = [len(host.requests) for host in tree.hosts]
    offline = run("--offline")
    assert (vrps_in(offline.out), "0 verified in this run" in offline.err) == (trees.ALL, True)
    later = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 2 * DAY))
    expired = run("--offline", "--at", later, "-o", output)
    assert (expired.code, "is not written" in expired.err) == (1, True)
    assert vrps_in(output.read_text()) == vrps_in(run("--offline").out) == trees.ALL
    assert [len(host.requests) for host in tree.hosts] == calls


def test_it_says_what_it_refuses_and_whom_to_tell(tree, run):
    tree.delegated.roa("old", "10.2.2.0/24 64504", signing_time=False)
    trees.overclaiming_roa(tree)
    lenient, strict = run(), run("--strict")
    assert "stolen.roa: EE certificate: it claims 10.1.0.0/16" in lenient.err
    assert "contact: noc" in lenient.err
    assert ("signing-time" in lenient.err, "signing-time" in run("--verbose").err) == (False, True)
    assert vrps_in(lenient.out) - vrps_in(strict.out) == {trees.ADDED}


def test_local_exceptions_apply(run, tmp_path):
    exceptions = {
        "slurmVersion": 1,
        "validationOutputFilters": {
            "prefixFilters": [{"prefix": "10.2.0.0/16"}],
            "bgpsecFilters": [],
        },
        "locallyAddedAssertions": {
            "prefixAssertions": [{"prefix": "10.2.2.0/24", "asn": 64504}],
            "bgpsecAssertions": [],
        },
    }
    (path := tmp_path / "slurm.json").write_text(json.dumps(exceptions))
    assert vrps_in(run(slurm=str(path)).out) == trees.HOSTED | {trees.ADDED}
    path.write_text("{")
    assert run(slurm=str(path)).code == 2


def test_without_settings_a_certificate_cannot_lead_to_loopback(tree, tmp_path):
    result = irrmirror("rpki", "validate", "--tal", tree.tal, "--cache", tmp_path / "cache")
    assert (result.code, "rpki.private_networks" in result.err) == (1, True)
    assert "/notification.xml" not in tree.registry.requests


def test_paths_as_people_give_them(tree, run, tmp_path):
    (folder := tmp_path / "tals").mkdir()
    (folder / "ARIN.TAL.txt").write_text(tree.tal.read_text())
    (folder / "old.tal.disabled").write_text("nonsense")
    found = json.loads(run("-o", "-", tals=str(folder)).out)
    assert {each["ta"] for each in found["roas"]} == {"ARIN"}
    for cache in "state/rpki", "state/rpki/cache":
        assert vrps_in(run("--offline", "--cache", tmp_path / cache).out) == trees.ALL


def test_a_look_up_says_why_it_takes_its_time(run, tmp_path):
    run("--at", "soon")
    (path := tmp_path / "irrmirror.toml").write_text(path.read_text().replace(f"{tmp_path}/", ""))
    for is_first, spelling in (True, path), (False, tmp_path / "tree/../irrmirror.toml"):
        config = "--config", spelling
        result = irrmirror(*config, "validity", "10.2.0.0/16", "AS64502")
        assert ("is valid" in result.out, "Validating the RPKI" in result.err) == (True, is_first)


def test_wrong_usage(tree, run, tmp_path):
    assert "--tal needs --cache" in irrmirror("rpki", "validate", "--tal", tree.tal).err
    refused = run("--at", "soon"), run("-o", tmp_path), run(vrps="x"), run(tals=None, vrps="x")
    refused += run("--cache", tree.tal), run(tals="https://localhost/a.tal")
    assert [each.code for each in refused] == [2] * 6
    assert "download it yourself" in refused[-1].err
    tree.tal.write_text("<html>")
    assert (result := run()).code == 2
    assert "test.tal" in result.err


def test_inspect_names_the_rule(tree, tmp_path):
    def inspect(data, name, *more):
        (tmp_path / name).write_bytes(data)
        return irrmirror("rpki", "inspect", tmp_path / name, *more)

    assert inspect(tree.anchor.certificate, "anchor.cer").code == 0
    issuer = "--issuer", tmp_path / "ca.cer"
    assert (
        inspect(tree.delegated.certificate, "ca.cer", "--issuer", tmp_path / "anchor.cer").code == 0
    )
    good = inspect(tree.delegated.files["wide.roa"], "a.roa", *issuer)
    assert (good.code, "10.2.0.0/16-16 AS64502" in good.out) == (0, True)
    for data, more, rule in (
        (tree.delegated.roa("stolen", "10.1.0.0/16 1"), (), "RFC 6487 §7.1"),
        (tree.hosted.files["both.roa"], (), "RFC 6487 §7.2"),
        (tree.delegated.files["wide.roa"], ("--at", "2019-04-06T12:00:00Z"), "RFC 6487 §4.6.1"),
        (tree.delegated.roa("old", "10.2.0.0/16 1", signing_time=False), ("--strict",), "RFC 9589"),
        (b"<html>", (), ""),
    ):
        result = inspect(data, "a.roa", *issuer, *more, "--json")
        assert (result.code, (found := json.loads(result.out))["valid"]) == (1, False)
        assert found["rule"].startswith(rule)
    assert inspect(tree.tal.read_bytes(), "test.tal").code == 0
    under_tal = "--issuer", tmp_path / "anchor.cer", "--issuer", tree.tal
    assert inspect(tree.anchor.certificate, "a.cer", *under_tal[2:]).code == 0
    assert inspect(tree.hosted.certificate, "a.cer", *under_tal).code == 0
    stranger = inspect(Ca("stranger", tree.own).certificate, "a.cer", *under_tal[2:])
    assert (stranger.code, "not the one in the TAL" in stranger.out) == (1, True)
    assert irrmirror("rpki", "inspect", tmp_path / "absent.roa").code == 2


@pytest.mark.parametrize("has_a_cache", [False, True])
def test_a_stale_intermediate_loses_its_anchor_and_partial_writes_the_rest(
    tree, tmp_path, has_a_cache
):
    below = tree.hosted.child("below")
    tree.publish(tree.hosted, below, until=3600)
    config, output = tmp_path / "irrmirror.toml", tmp_path / "vrps.json"
    config.write_text(toml("[node]", {"name": "N"}) + toml("[rpki]", tree.settings(tls_ca=None)))
    validate = ["--config", config, "rpki", "validate", "-o", output]
    if has_a_cache:
        assert irrmirror(*validate[:-2]).code == 0
    validate += ["--at", f"{datetime.now(UTC) + timedelta(hours=2):%Y-%m-%dT%H:%M:%SZ}"]
    refused = irrmirror(*validate)
    assert (refused.code, "--partial" in refused.err, output.exists()) == (1, True, False)
    assert irrmirror(*validate, "--partial").code == 1
    assert len(json.loads(output.read_text())["roas"]) == 2
