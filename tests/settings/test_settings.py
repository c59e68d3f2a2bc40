import re
from pathlib import Path

import pytest

from irrmirror.errors import UsageError
from irrmirror.settings import Address, load_settings
from irrmirror.settings.model import setting_names
from tests.support import ROOT

NODE = '[node]\nname = "m"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "irrmirror.toml").write_text(text, encoding)
        return load_settings(tmp_path / "irrmirror.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_defaults_are_safe_and_paths_start_at_the_file(load, tmp_path, encoding):
    settings = load(f'# Zürich\r\n{NODE}[sources.alpha]\nkeys = "a.asc"\n', encoding)
    assert (settings.node.name, settings.node.state_dir) == ("M", tmp_path / "state")
    assert settings.sources["ALPHA"].keys == [tmp_path / "a.asc"]
    assert settings.peering.listen == []
    assert all(network.is_loopback for network in settings.peering.allow)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "node: is required"),
        ("[node", "not valid TOML"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * (2 << 20), "longer than"),
        ('[node]\nname = "a b"', "node.name: 'a b' is not a name"),
        (NODE + "statedir = 'x'", "node.statedir: is not a setting; did you mean state_dir?"),
        (NODE + "listen = 'x'", "node.listen: belongs under [peering] or [submit]"),
        (NODE + "signing_key = 'DEADBEEF'", "node.signing_key: should be a key's full fingerprint"),
        (NODE + "[peering]\nlisten = '::1:80'", "peering.listen[0]: '::1:80' is not of the form"),
        (NODE + "[peering]\nlisten = 'example.net:80'", "is not an IP address to listen on"),
        (
            NODE + "[peering]\nallow = ['10.0.0.1/8']",
            "peering.allow[0]: 10.0.0.1/8 has host bits set",
        ),
        (NODE + "[[peering.peers]]\naddress = 'a:70000'", "peering.peers[0].address"),
        (NODE + "[[peering.peers]]\naddress = 'a:1'\npoll_interval = 0", "peers[0].poll_interval"),
        (NODE + "[sources.A]\non_failure = 'drop'", "sources.A.on_failure: should be 'reject', "),
        (NODE + "[sources.A]\nallow_weak_keys = 'no'", "sources.A.allow_weak_keys"),
        (NODE + "[rtr]\nlisten = '127.0.0.1:1'", "rtr.listen: it needs [rpki]"),
        (NODE + "[rtr]\nexpire_interval = 600", "rtr: expire_interval has to exceed"),
        (NODE + "[rtr]\ntls_cert = 'a'", "rtr: tls_cert needs tls_client_ca"),
        (NODE + "[[rtr.listeners]]\nssh_host_key = 'a'", "listeners[0]: ssh_host_key and"),
        (NODE + "[rtr]\nregistry_sources = 'RPKI'", "never mixed"),
        (NODE + "[rtr]\nregistry_sources = 'A'", "registry_sources: A is not a configured"),
        (NODE + f"[rtr.md5_keys]\n'::1' = '{'x' * 81}'", "::1: should be at most 80 bytes"),
        (NODE + "[rpki]\nvrps = 'a'\n[sources.rpki]", "that name stands for the ROAs"),
        (NODE + "[whois]\nlisten = 8043", 'port alone is not enough; write "127.0.0.1:8043"'),
        (NODE + "[http]\nlisten = ':80'", 'port alone is not enough; write "127.0.0.1:80"'),
        (NODE + "[sources.A]\nnrtm3 = 43", 'write "HOST:43"'),
        (NODE + "[peering.peers]\naddress = 'a:1'", "[[peering.peers]], with two brackets"),
        (NODE + "[whois.views]\nat = '2020-01-01'", "[[whois.views]], with two brackets"),
        (NODE + "[[whois]]\nlisten = '[::1]:1'", "[whois], with single brackets"),
        (NODE + "[[sources]]\nkeys = 'a'", "[sources.NAME], with single brackets"),
        (NODE + "[sources.A]\npoll_interval = '5 moons'", 'or a duration such as "5m"'),
        (NODE + "[sources.A]\npoll_interval = '1h30'", 'or a duration such as "5m"'),
        (NODE + "[sources.A]\nrefresh_interval = '16d'", "less than or equal to 1296000"),
        (NODE + "[sources.A]\n[sources.a]", "sources: two tables name one source"),
    ],
    ids=lambda value: value[-30:],
)
def test_errors_name_the_key(load, text, complaint):
    with pytest.raises(UsageError, match=re.escape(complaint)):
        load(text)


@pytest.mark.parametrize("text", ["192.0.2.1:43", "[2001:db8::1]:43", "irr.example.net:8000"])
def test_addresses_are_written_as_they_are_read(text):
    assert str(Address.parse(text)) == text


@pytest.mark.parametrize(
    "template", sorted((ROOT / "etc").glob("*.toml")), ids=lambda path: path.name
)
def test_the_commented_examples_are_valid(load, template):
    text = re.sub(r"^# (?=\[|\w+ = )", "", Path(template).read_text(), flags=re.MULTILINE)
    assert load(text).sources


@pytest.mark.parametrize(
    ("text", "seconds"), [("5m", 300), ("1h 30m", 5400), ("0.5h", 1800), ("90", 90), ("2 min", 120)]
)
def test_a_duration_can_have_units(load, text, seconds):
    tables = f"[rtr]\nretry_interval = '{text}'\n[sources.A]\npoll_interval = '{text}'\n"
    settings = load(f"{NODE}{tables}catch_up_wait = '{text}'")
    source = settings.sources["A"]
    assert [source.poll_interval, source.catch_up_wait, settings.rtr.retry_interval] == [
        seconds
    ] * 3


def test_every_setting_is_documented():
    reference = (ROOT / "docs/settings.md").read_text()
    names = setting_names()
    assert {name for name in names if not re.search(rf"[`\[.]{name}[`\].]", reference)} == set()
