import bz2
import gzip
import json
import os
import time
from datetime import UTC, datetime, timedelta

import pytest
from freezegun import freeze_time

from irrmirror.rpki.payloads import Vrp
from irrmirror.rpki.refreshing import Refresher
from irrmirror.rpki.slurm import SlurmError, parse_all, read_texts
from irrmirror.settings import RpkiSettings
from tests.support.authorities import Ca
from tests.support.routers import KEY, aspa, roa, write_export

A, B = "192.0.2.0/24-24 AS64500", "2001:db8::/32-48 AS64501"
GOOD = [roa("192.0.2.0/24 64500"), roa("2001:db8::/32-48 64501")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "vrps.json"


def refresher(path, **settings):
    folder = path.parent / "rpki"
    return Refresher(RpkiSettings.model_validate({"vrps": str(path)} | settings), folder)


def served(by):
    roas = by.current()
    return roas and [str(Vrp.of(each)) for each in (*roas.payloads.ipv4, *roas.payloads.ipv6)]


def slurm(path, filters=(), assertions=(), key_filters=(), keys=(), **more):
    document = {
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": filters, "bgpsecFilters": key_filters},
        "locallyAddedAssertions": {"prefixAssertions": assertions, "bgpsecAssertions": keys},
    }
    path.write_text(json.dumps(document | more))
    return str(path)


@pytest.mark.parametrize(
    "saved",
    [str.encode, lambda t: t.encode("utf-8-sig"), lambda t: t.encode("utf-16")]
    + [lambda t, how=how: how.compress(t.encode()) for how in (gzip, bz2)],
)
def test_a_file_as_it_may_be_saved(path, saved):
    path.write_bytes(saved(json.dumps({"roas": GOOD + GOOD}, indent=1).replace("\n", "\r\n")))
    assert served(refresher(path)) == [A, B]


def test_unfit_payloads_are_dropped_and_counted(path):
    unfit = [
        roa("10.0.0.0/8-7 1"),
        roa("10.0.0.0/8-33 1"),
        roa("2001:db8::/32-129 1"),
        roa("10.0.0.1/8 1"),
        roa(f"10.0.0.0/8 {2**32}"),
        *(roa("10.0.0.0/8 1", asn=each) for each in (-1, True, None, 1.5, "ASx", "²")),
        roa("10.0.0.0/8 1", maxLength="eight"),
        roa("10.0.0.0/8 1", expires="soon"),
        {"asn": 1},
        5,
    ]
    keys, aspas = [KEY, KEY | {"ski": "AB"}, KEY | {"pubkey": "?"}], [aspa(1, 2), aspa(2), GOOD[0]]
    write_export(path, *GOOD, *unfit, bgpsec_keys=keys, aspas=aspas)
    by = refresher(path)
    assert served(by) == [A, B]
    report = by.report().as_json()
    assert [report[each] for each in ("dropped", "router_keys", "aspas")] == [len(unfit) + 4, 1, 1]
    assert "roas[2]: its maximum length is not from 8 to 32" in report["notices"][0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "it is empty"),
        (b"<html>", "an HTML page"),
        (b'{"roas": [{"asn": 1', "cut off, or no JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[]", 'no list of "roas"'),
        (b'{"roas": [], "aspas": 1}', '"aspas" is no list'),
        (b'{"roas": [], "aspas": [{"customer": 1, "providers": [2]}]}', "no usable VRP"),
        (
            b'{"roas": [{"asn": 1.0, "prefix": "::/0", "maxLength": "0", "expires": 1}]}',
            "have expired",
        ),
        (gzip.compress(b"{}" * 50)[:-9], "damaged or cut off"),
        (gzip.compress(bytes(9000)), "unpacks to more than"),
        (None, "No such file"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_file_leaves_the_last_good_data(path, text, cause, monkeypatch):
    write_export(path, *GOOD)
    assert served(by := refresher(path)) == [A, B]
    if cause == "unpacks to more than":
        monkeypatch.setattr("irrmirror.rpki.exports.MAX_EXPORT_BYTES", 5000)
    path.unlink() if text is None else path.write_bytes(text)
    assert served(by) == [A, B]
    assert (by.report().state, cause in by.report().error) == ("failing", True)


def test_payloads_expire_one_by_one_though_the_validator_has_gone(path):
    lasting = aspa(1, 2) | {"expires": 2**33}
    with freeze_time(datetime.now(UTC)) as clock:
        write_export(path, GOOD[0] | {"expires": int(time.time()) + 100}, GOOD[1], aspas=[lasting])
        by = refresher(path)
        assert served(by) == [A, B]
        fetched = by.report().last_contact
        clock.tick(101)
        assert (served(by), by.report().state) == ([B], "stale")
        assert by.report().last_contact == fetched
        path.unlink()
        clock.tick(timedelta(days=1))
        assert (served(by), by.report().state) == ([], "expired")
        write_export(path, *GOOD)
        for _ in range(3):  # a file without any date lasts for as long as it is written anew
            os.utime(path, (time.time(),) * 2)
            assert (served(by), by.report().state) == ([A, B], "current")
            clock.tick(timedelta(hours=20))


def test_of_two_roas_with_one_payload_the_later_expiry_counts(path):
    write_export(path, *(GOOD[0] | {"expires": int(time.time()) + n} for n in (-5, 500)))
    assert served(refresher(path)) == [A]


def test_an_old_export_has_expired_and_assertions_alone_are_no_data(path):
    write_export(path, *GOOD, metadata={"generated": 1, "generatedTime": "2020-01-01T00:00:00Z"})
    local = slurm(path.with_name("s"), assertions=[{"asn": 1, "prefix": "10.0.0.0/8"}])
    assert served(by := refresher(path, slurm=local)) == []
    assert "the newest data is from 2020-01-01T00:00:00Z" in by.report().notices


def test_a_url_is_fetched_again_in_its_time(path, upstream):
    with freeze_time(datetime.now(UTC)) as clock:
        write_export(file := upstream.folder / "vrps.json", GOOD[0])
        assert served(by := refresher(path, vrps=f"{upstream.url}/vrps.json?secret")) == [A]
        write_export(file, GOOD[1])
        assert served(by) == [A]
        clock.tick(301)
        assert served(by) == [B]
    assert "secret" not in (by.folder / "status.json").read_text()


def test_a_change_of_origin_leaves_no_gap_and_revives_nothing(path, tree):
    def own(tal):
        return Refresher(RpkiSettings.model_validate(tree.settings(tals=str(tal))), outside.folder)

    def stored(by):
        by.refresh()
        return by.stored().payloads.vrps

    write_export(path, *GOOD)
    outside, mistyped = refresher(path), refresher(path.with_name("absent"))
    assert served(outside) == served(mistyped) == [A, B]
    assert mistyped.report().state == "failing"
    assert stored(own(tree.tal)) == 2
    assert len(served(own(tree.tal))) == 4
    assert served(outside) == [A, B]
    os.utime(own(tree.tal).validator.output, (time.time() - 400,) * 2)
    assert stored(own(tree.tal)) == 2
    (unreachable := path.with_name("other.tal")).write_text(Ca("other", tree.own).tal())
    assert not own(unreachable).report().validation.anchors
    assert served(own(unreachable)) == [A, B]
    assert own(unreachable).report().state == "stale"


def test_damaged_state_is_made_again(path):
    write_export(path, *GOOD)
    served(by := refresher(path))
    for name in ("payloads", "status.json"):
        (by.folder / name).write_bytes((by.folder / name).read_bytes()[:-3])
        assert served(by) == [A, B]


def test_slurm_filters_and_then_adds(path):
    listed = ["10.0.0.0/8 1", "10.1.0.0/16 2", "10.1.2.0/24 3", "11.0.0.0/8 4", "11.0.0.0/8 5"]
    keys = [KEY, KEY | {"asn": 1}, KEY | {"asn": 2}, KEY | {"asn": 2, "ski": "00" * 20}]
    write_export(path, *listed, "2001:db8::/32 6", bgpsec_keys=keys)
    local = slurm(
        path.with_name("s"),
        [{"prefix": "10.1.0.0/16"}, {"asn": 6}, {"prefix": "11.0.0.0/8", "asn": 4}],
        [{"asn": 7, "prefix": "10.1.0.0/16", "maxPrefixLength": 20, "comment": "Ours"}],
        [{"asn": 1}, {"asn": 2, "SKI": "A" * 27}],
        [{"asn": 1, "SKI": "_" * 26 + "8", "routerPublicKey": KEY["pubkey"]}],
    )
    expected = ["10.0.0.0/8-8 AS1", "10.1.0.0/16-20 AS7", "11.0.0.0/8-8 AS5"]
    assert served(by := refresher(path, slurm=local)) == expected
    assert [each[-1] for each in by.current().payloads.router_keys] == [2, 64500 % 256, 1]

    path.with_name("s").write_text("{")
    write_export(path, *listed[:3])
    assert served(by) == expected[:2]
    assert "cut off" in by.report().error
    slurm(path.with_name("s"))
    assert len(served(by)) == 3


def test_without_its_slurm_file_nothing_is_served(path):
    write_export(path, *GOOD)
    assert served(refresher(path, slurm=str(path.with_name("missing")))) is None


@pytest.mark.parametrize(
    ("second", "complaint"),
    [
        ({"filters": [{"comment": "All"}]}, r"prefixFilters\[0\]: it names nothing"),
        ({"filters": [{"asn": "AS1"}]}, r"\[0\].asn: Input should be a valid integer"),
        ({"filters": [{"prefix": "10.0.0.1/8"}]}, "bits set beyond"),
        ({"assertions": [{"asn": 1, "prefix": "::/8", "maxPrefixLength": 7}]}, "from 8 to 128"),
        ({"keys": [{"asn": 1, "SKI": "Zm9v", "routerPublicKey": "a2V5"}]}, "not 20 bytes"),
        ({"keys": [{"asn": 1, "SKI": "A" * 27, "routerPublicKey": "A" * 118}]}, "has 88 bytes"),
        ({"key_filters": [{"SKI": "Zm9v"}]}, "not 20 bytes"),
        ({"filters": [{"prefix": "11.0.0.0/8", "asn": None}]}, "'asn' is null"),
        ({"slurmVersion": 3}, "slurmVersion"),
        ({"other": 1}, "other: Extra inputs"),
        ({"assertions": [{"asn": 1, "prefix": "10.9.0.0/16"}]}, "both deal with 10.9.0.0/16"),
        ({"key_filters": [{"asn": 9}]}, "both deal with the router keys of AS9"),
    ],
)
def test_slurm_files_that_are_refused(tmp_path, second, complaint):
    slurm(tmp_path / "a", [{"prefix": "10.0.0.0/8"}], key_filters=[{"asn": 9}])
    slurm(tmp_path / "b", **second)
    with pytest.raises(SlurmError, match=complaint):
        parse_all(read_texts([tmp_path / "a", tmp_path / "b"]))


def test_other_peoples_files(shared, tmp_path):
    export = {"vrps": str(shared / "data/vrps/routinator-111.json")}
    roas = refresher(tmp_path / "x", **export).current()
    assert [len(getattr(roas.payloads, e)) for e in ("ipv4", "router_keys", "aspas")] == [1, 0, 1]
    local = str(shared / "data/slurm/stayrtr-slurm.json")
    assert len(served(refresher(tmp_path / "x", **export, slurm=local))) == 3
    with pytest.raises(SlurmError, match="SKI: it is not 20 bytes"):  # it has placeholders
        parse_all(read_texts([shared / "data/slurm/routinator-full.json"]))


def test_a_fetch_has_only_so_long(path, monkeypatch):
    monkeypatch.setattr("irrmirror.rpki.upstreams.MAX_FETCH_SECONDS", 0)
    write_export(path, *GOOD)
    by = refresher(path)
    assert (served(by), "has taken more than" in by.report().error) == (None, True)


def test_when_expired_payloads_cannot_be_taken_out_all_go(path):
    with freeze_time(datetime.now(UTC)) as clock:
        write_export(path, GOOD[0] | {"expires": int(time.time()) + 100}, GOOD[1])
        by = refresher(path)
        served(by)
        for each in (path, by.folder / "export"):
            each.unlink()
        clock.tick(3800)
        assert (served(by), by.report().state) == ([], "expired")
