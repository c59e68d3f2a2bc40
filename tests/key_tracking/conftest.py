from datetime import UTC, datetime, timedelta

import pytest
from freezegun import freeze_time

import irrmirror.admin.auditing  # noqa: F401 - pydantic cannot build models from a frozen datetime
from tests.support.anchors import Rolling


@pytest.fixture
def clock():
    # A little ahead, or the signatures that the test makes would be from the future.
    with freeze_time(datetime.now(UTC) + timedelta(minutes=30)) as frozen:
        yield frozen


@pytest.fixture
def new_rolling(new_site, alpha, clock):
    alpha.objects[1:3] = [each.replace("MAINT-ALPHA", "MAINT-A") for each in alpha.objects[1:3]]

    def create(*others, **options):
        return Rolling(new_site(alpha, *others, **options).bootstrap(), alpha, clock)

    return create


@pytest.fixture
def rolling(new_rolling):
    return new_rolling()
