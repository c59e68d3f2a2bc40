import pytest

from tests.support.keys import key


@pytest.fixture
def new_mirror(new_site):
    """A mirror that applies RFC 2725, bootstrapped from these repositories as they are now."""

    def create(*repositories, **options):
        return new_site(*repositories, **{"authorization": "rfc2725"} | options).bootstrap()

    return create


@pytest.fixture
def registry(live):
    """A root. The victim, MAINT-A, has AS64500, 10.0.0.0/8 and a route. MAINT-C has nothing."""
    live.allocate_everything()
    live.objects += [
        *live.maintainer("MAINT-C", key("c")),
        live.aut_num(),
        live.inetnum("10.0.0.0/8"),
        live.route("10.0.0.0/16"),
    ]
    return live
