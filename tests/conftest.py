import os
import tempfile
from functools import cache, partial
from pathlib import Path

import freezegun
import pytest
from hypothesis import HealthCheck, settings

from tests.support import SHARED, needs
from tests.support.databases import Sites, database_maker
from tests.support.forking import Forked
from tests.support.keys import Keyring
from tests.support.registry import Repository, lately
from tests.support.releases import FIRST_RELEASE, Release
from tests.support.routers import write_export
from tests.support.site import Site, toml
from tests.support.upstream import Upstream
from tests.support.verdicts import World

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
freezegun.configure(extend_ignore_list=["_pytest.timing", "tests.support.peer"])
if "IRRMIRROR_COMMAND" not in os.environ:
    Site.launch = Forked


@pytest.fixture(scope="session")
def new_database():
    with database_maker() as create:
        yield create


@pytest.fixture(scope="session")
def spare_databases():
    return []


@pytest.fixture
def new_site(tmp_path, new_database, spare_databases):
    with Sites(tmp_path, new_database, spare_databases) as sites:
        yield sites.create


@pytest.fixture
def alpha():
    return Repository("ALPHA", 10)


@pytest.fixture
def beta():
    return Repository("BETA", 20)


@pytest.fixture
def site(new_site, alpha):
    return new_site(alpha).bootstrap()


def temporary_keyring():
    needs("gpg")
    with tempfile.TemporaryDirectory(prefix="gpg-") as home:  # short, for the agent's socket
        keyring = Keyring(Path(home))
        yield keyring
        keyring.stop()


keyring = pytest.fixture(temporary_keyring, name="keyring")
node_keyring = pytest.fixture(temporary_keyring, name="node_keyring", scope="session")


@pytest.fixture(scope="session")
def signing_as(node_keyring):
    """The [node] settings for signing with one of the quick keys."""
    return cache(node_keyring.take)


@pytest.fixture
def new_origin(new_site, signing_as):
    """The repository of the first of `repositories`, and a mirror of the others."""

    def create(own, *others, submit=None, tables="", repository=None, **options):
        return new_site(
            own,
            *others,
            node=signing_as(own.key),
            special={own.name: {"authoritative": True, "catch_up_wait": 0} | (repository or {})},
            tables=toml("[submit]", {"listen": "127.0.0.1:0"} | (submit or {})) + tables,
            **options,
        )

    return create


@pytest.fixture
def live():
    """ALPHA, with timestamps that a repository accepts."""
    return Repository("ALPHA", 10, time=lately())


@pytest.fixture
def new_world(new_origin, new_site):
    def create(own, *others, **options):
        options |= {"authorization": "rfc2725"}
        return World(own, new_origin(own, *others, **options), new_site(own, *others, **options))

    return create


@pytest.fixture
def new_registry(new_site):
    """A node with the ordinary source TEST."""

    def create(tables="", node=None, peers=(), **source):
        tables += toml("[whois]", {"listen": "127.0.0.1:0"}) * ("[whois]" not in tables)
        return new_site(tables=tables + toml("[sources.TEST]", source), node=node, peers=peers)

    return create


@pytest.fixture
def new_cache(new_registry, tmp_path):
    """A node with [rpki] and [rtr]. Its `publish` writes the validator's file."""

    def create(*roas, rtr=None, rpki=None, tables="", source=None, **lists):
        path = tmp_path / "vrps.json"
        tables = toml("[rtr]", {"listen": "127.0.0.1:0"} | (rtr or {})) + tables
        tables += toml("[rpki]", {"vrps": str(path)} | (rpki or {}))
        node = new_registry(tables, **source or {})
        node.publish = partial(write_export, path)
        if roas:
            node.publish(*roas, **lists)
        return node

    return create


@pytest.fixture
def upstream(tmp_path):
    with Upstream(tmp_path / "upstream") as mock:
        yield mock


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the outside data is not at hand")
    return SHARED


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return Release(FIRST_RELEASE, tmp_path_factory.mktemp("release"))
