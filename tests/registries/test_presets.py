import socket
import tomllib

import pytest

from irrmirror.registries.presets import PRESETS
from tests.support.site import irrmirror

DEFAULTS = {
    "arouteserver": "RIPE,APNIC,AFRINIC,ARIN,NTTCOM,ALTDB,BBOI,BELL,JPIRR,LEVEL3,RADB,TC",
    "IXP Manager": "RIPE,RIPE-NONAUTH,RADB,LACNIC,AFRINIC,APNIC,LEVEL3,ARIN,ALTDB",
    "Peering Manager": "RIPE,ARIN,APNIC,AFRINIC,LACNIC,RIPE-NONAUTH,RADB,ALTDB,NTTCOM,LEVEL3,TC",
}


@pytest.fixture
def add(tmp_path, monkeypatch):
    config = tmp_path / "irrmirror.toml"
    irrmirror("-c", config, "init")
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it has called out"))

    def run(*arguments, code=0):
        result = irrmirror("-c", config, "source", "add", *arguments)
        assert result.code == code, result.err
        return result.err if code else tomllib.loads(config.read_text())["sources"]

    return run


def test_all_meets_the_lists_that_other_tools_ask_for(add):
    names = list(add("--all"))
    assert set(names[:5]) == {"RIPE", "ARIN", "APNIC", "AFRINIC", "LACNIC"}
    assert set(",".join(DEFAULTS.values()).split(",")) <= set(names)
    assert list(add("--all")) == names


def test_every_preset_makes_valid_settings(add):
    sources = add(*PRESETS)
    assert sources["RIPE"].keys() == {"nrtm4", "nrtm4_key", "keep_classes"}
    assert sources["LEVEL3"]["dump"] == ["https://rr.level3.net/level3.db.gz"]


def test_options_amend_a_preset(add):
    ripe = add("RIPE", "--nrtm3", "relay.example.net:43")["RIPE"]
    assert (ripe["nrtm3"], ripe["dump"]) == ("relay.example.net:43", PRESETS["RIPE"]["dump"])
    assert add("RADB", "--dump", "/srv/radb.db")["RADB"] == {"dump": ["/srv/radb.db"]}
    assert add("ARIN", "--no-preset")["ARIN"] == {}


def test_a_slip_gets_a_suggestion_and_adds_nothing(add):
    for slip, meant in {"RABD": "RADB", "NTT": "NTTCOM", "LEVL3": "LEVEL3"}.items():
        assert f"did you mean {meant}?" in add("ARIN", slip, code=2)
    assert "one source at a time" in add("ARIN", "RADB", "--nrtm3", "a.example:43", code=2)
    assert add("TEST", "ALPHA") == {"TEST": {}, "ALPHA": {}}
