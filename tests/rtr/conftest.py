from contextlib import ExitStack, closing

import pytest

from tests.support.routers import Router


@pytest.fixture
def connect():
    with ExitStack() as cleanup:
        yield lambda *where, **how: cleanup.enter_context(closing(Router(*where, **how)))
