"""Other validators' files, other caches, and lists of them."""

import itertools
import json
import os
import time

import pytest

from irrmirror.rpki.payloads import Aspa, Vrp
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import RpkiSettings
from tests.support.peer import eventually, free_port
from tests.support.routers import KEY, aspa, roa, write_export
from tests.support.site import irrmirror, toml

A, B = "192.0.2.0/24-25 64500", "2001:db8::/32-48 64501"
YEAR = 365 * 86400


@pytest.fixture
def path(tmp_path):
    return tmp_path / "vrps"


def read(*locations, **settings):
    """The VRPs, the report, and all payloads."""
    table = RpkiSettings.model_validate({"vrps": list(map(str, locations))} | settings)
    by = Refresher(table, locations[0].parent / "rpki")
    payloads = (roas := by.current()) and roas.payloads
    records = (*payloads.ipv4, *payloads.ipv6) if roas else ()
    return (
        [str(Vrp.of(each)).replace("AS", "") for each in records],
        by.report().as_json(),
        payloads,
    )


def test_an_undated_file_is_as_old_as_its_own_time(path):
    write_export(path, A)
    os.utime(path, (time.time() - YEAR,) * 2)
    assert (read(path)[0], read(path)[1]["state"]) == ([], "expired")
    path.touch()
    assert (read(path)[0], read(path)[1]["state"]) == ([A], "current")


def test_other_names_for_the_expiry_and_the_maximum_length(path):
    def until(year):
        return {"source": [{"tal": "ripe", "validity": {"notAfter": f"{year}-01-01T00:00:00Z"}}]}

    spelt = {"asn": "AS64500", "prefix": "192.0.2.0/24", "max_length": 25}
    write_export(path, spelt | until(2099), roa(B) | until(2020))
    assert (read(path)[0], read(path)[1]["expired"]) == ([A], 1)


def test_a_file_from_the_future_and_an_odd_router_key(path):
    write_export(path, A, bgpsec_keys=[KEY, KEY | {"asn": 1, "pubkey": "A" * 118}])
    assert (read(path)[1]["router_keys"], read(path)[1]["dropped"]) == (1, 1)
    write_export(path, B, metadata={"buildtime": "2099-01-01T00:00:00Z"})
    assert (read(path)[0], "in the future" in read(path)[1]["error"]) == ([A], True)


@pytest.mark.parametrize(
    "text",
    [
        "ASN,IP Prefix,Max Length,Trust Anchor,Expires\nAS64500,192.0.2.0/24,25,ripe,9999999999\n",
        "ASN,Prefix,Max prefix length\r\nAS64500,192.0.2.0/24,25",
        '\ufeffVRPs\n"ASN";"IP Prefix";"Max Length"\n\n"64500";"192.0.2.0/24";25\n;;\n',
        "URI,ASN,IP Prefix,Max Length,Not After\nx,AS64500,192.0.2.0/24,25,2099-01-01 00:00:00\n",
    ],
)
def test_csv(path, text):
    path.write_text(text)
    assert read(path)[0] == [A]
    path.write_text(text.rstrip() + "\nAS1,10.0.0")
    assert (read(path)[0], "cut off" in read(path)[1]["error"]) == ([A], True)


def test_slurm_2_filters_and_asserts_aspas(path):
    write_export(path, A, aspas=[aspa(1, 2), aspa(3, 4)])
    filters = {"prefixFilters": [], "bgpsecFilters": [], "aspaFilters": [{"customerAsn": 1}]}
    assertions = {"prefixAssertions": [], "bgpsecAssertions": []}
    assertions["aspaAssertions"] = [{"customerAsid": 3, "providerSet": [5]}]
    document = {"validationOutputFilters": filters, "locallyAddedAssertions": assertions}
    (slurm := path.with_name("slurm")).write_text(json.dumps(document | {"slurmVersion": 2}))
    assert list(map(Aspa.of, read(path, slurm=str(slurm))[2].aspas)) == [(3, (4, 5))]
    slurm.write_text('{"slurmVersion": 2, ' + slurm.read_text()[1:])
    assert "given twice" in read(path, slurm=str(slurm))[1]["error"]


def test_a_list_is_gone_down_until_one_is_good_and_up_again(path):
    first, second = path, path.with_name("second")
    write_export(second, B)
    vrps, report, _ = read(first, second)
    assert (vrps, report["state"]) == ([B], "failing")
    assert f"the payloads come from {second}" in report["notices"]
    write_export(first, A, metadata={"buildtime": "2020-01-01T00:00:00Z"})
    assert (read(first, second)[0], "stale" in read(first, second)[1]["error"]) == ([B], True)
    write_export(first, A)
    assert (read(first, second)[0], read(first, second)[1]["state"]) == ([A], "current")


@pytest.mark.parametrize("way", ["rtr", "http"])
def test_a_cache_fed_by_another(new_cache, way):
    port, http = free_port(), toml("[http]", {"listen": "127.0.0.1:0"})
    upper = new_cache(rtr={"listen": f"127.0.0.1:{port}"}, tables=http).start()
    assert upper.get("/v1/vrps")[0] == 503
    upper.publish(A, bgpsec_keys=[KEY], aspas=[aspa(1, 2)])
    eventually(lambda: upper.get("/v1/vrps")[0] == 200)
    rpki = {"vrps": [f"rtr://127.0.0.1:{free_port()}", f"rtr://127.0.0.1:{port}"]}
    if way == "http":
        rpki = {"vrps": f"{upper.url}/v1/vrps", "refresh_interval": 1}
    lower = new_cache(rpki=rpki).start()

    def are_alike():
        theirs, ours = (
            irrmirror("rtr", "dump", f"127.0.0.1:{node.port_of('routers')}").out
            for node in (upper, lower)
        )
        return ours == theirs and ours

    assert len(eventually(are_alike).splitlines()) == 3
    upper.publish(B)
    eventually(lambda: are_alike() == "2001:db8::/32-48 AS64501\n")


def test_a_stale_copy_of_a_validators_file_takes_nobody_back(upstream, tmp_path):
    table = {"vrps": f"{upstream.url}/vrps.json", "refresh_interval": 0.001}
    refresher = Refresher(RpkiSettings.model_validate(table), tmp_path / "rpki")

    def count_after(hours_ago, *roas):
        built = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 3600 * hours_ago))
        write_export(upstream.folder / "vrps.json", *roas, metadata={"buildtime": built})
        os.utime(upstream.folder / "vrps.json", (next(ticks),) * 2)
        time.sleep(0.01)
        return refresher.current().payloads.vrps

    ticks = itertools.count(int(time.time()) - 100)
    assert [count_after(1, A, B), count_after(2, A)] == [2, 2]
    assert "older than the last" in refresher.report().error
    assert count_after(0, A) == 1


def test_csv_columns_in_any_order(path):
    path.write_text("Max Length;IP Prefix;ASN\n25;192.0.2.0/24;AS64500\n")
    assert read(path)[0] == [A]
