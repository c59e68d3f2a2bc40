"""What all players share: databases, keyrings, and a clock that they can move."""

import itertools
import logging
import shutil
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import cache

from freezegun import freeze_time
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine

import irrmirror.admin.auditing  # noqa: F401 - pydantic cannot build models from a frozen datetime
from benchmarks.flooding import signing_as
from tests.support.databases import Sites

CHANCE = st.randoms(use_true_random=True)
LONGEST_GAME = timedelta(days=600)  # the keys expire after three years


class Table(ExitStack):
    """Outlasts the games that are played at it."""

    def __init__(self, folder, new_database, keeps_going=False):
        super().__init__()
        self.tally, self.findings, self.keeps_going = Counter(), Counter(), keeps_going
        self.signing_as = cache(lambda key: self.enter_context(signing_as(key)))
        self._folders = (folder / f"game{number}" for number in itertools.count(1))
        self._new_database, self._spare = new_database, []
        logging.disable()
        self.callback(logging.disable, logging.NOTSET)

    def new_sites(self):
        sites = Sites(next(self._folders), self._new_database, self._spare)
        sites.callback(shutil.rmtree, sites.folder, ignore_errors=True)
        return sites


class Game(RuleBasedStateMachine):
    def __init__(self, table):
        super().__init__()
        self.table, self.sites, self.story = table, table.new_sites(), []
        # A little ahead, since signatures are dated by the real clock.
        self.began = datetime.now(UTC).replace(microsecond=0) + timedelta(minutes=30)
        frozen = freeze_time(self.began, ignore=["hypothesis"])
        self.clock = self.sites.enter_context(frozen)
        table.tally[f"games of {type(self).__name__}"] += 1

    @property
    def now(self):
        return datetime.now(UTC)

    def pass_time(self, duration):
        if self.now + duration - self.began < LONGEST_GAME:
            self.clock.tick(duration)
            self.tell(f"{duration} pass")

    def tell(self, move):
        self.story.append(move)

    def require(self, holds, finding, detail="", is_fatal=False):
        if holds:
            return
        report = "\n".join([finding, str(detail), "After:", *self.story[-12:]])
        self.table.findings[finding] += 1
        assert self.table.keeps_going and not is_fatal, report
        if self.table.findings[finding] == 1:
            print(f"Found: {report}\n", flush=True)

    def teardown(self):
        self.sites.close()
