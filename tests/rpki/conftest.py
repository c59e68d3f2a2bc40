import json
import time
from functools import partial

import pytest

from irrmirror.rpki.payloads import Vrp
from irrmirror.rpki.validation.validator import Validator
from irrmirror.settings import RpkiSettings
from tests.support.trees import Tree


class Run:
    def __init__(self, tree, folder, offline=False, later=None, **settings):
        validator = Validator(RpkiSettings.model_validate(tree.settings(**settings)), folder)
        at = later and time.time() + later
        self.payloads, self.health = validator.run(offline, at, False, pytest.fail)
        records = map(bytes.fromhex, self.payloads.vrps)
        self.vrps = {str(Vrp.of(each)).replace("AS", "") for each in records}
        self.said = json.dumps(
            [r.as_json() for r in self.health.anchors + self.health.repositories],
            ensure_ascii=False,
        )

    def of(self, host):
        return next(r.as_json() for r in self.health.repositories if r.uri == host.notify)


@pytest.fixture
def tree(tmp_path):
    with Tree(tmp_path / "tree") as made:
        yield made


@pytest.fixture
def validate(tree, tmp_path):
    return partial(Run, tree, tmp_path / "rpki")
