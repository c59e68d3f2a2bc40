"""Plays a dishonest repository, hostile users, a thief and a gateway's upstream against nodes."""

import itertools
import time

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from faults.adversary.game import Table
from faults.adversary.gateway import HostileUpstream
from faults.adversary.repository import DishonestRepository
from faults.adversary.thief import Thief
from tests.support.databases import database_maker

# Each with its share of a run.
PLAYERS = {DishonestRepository: 8, Thief: 3, HostileUpstream: 1}


def declare(parser):
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--keep-going", action="store_true", help="play on after a finding")


def main(folder, options):
    deadline = time.monotonic() + 60 * options.minutes
    with database_maker() as new_database, Table(folder, new_database, options.keep_going) as table:
        turns = itertools.cycle(PLAYERS.items())
        for number, (player, games) in enumerate(turns, 1_000_000 * options.seed):
            if time.monotonic() > deadline:
                break
            try:
                play(table, player, number, games)
            except AssertionError as error:
                if not options.keep_going:
                    raise
                print(f"Found: {error}\n", flush=True)
    print(*(f"{count:7,} {what}" for what, count in sorted(table.tally.items())), sep="\n")
    assert not table.findings, "".join(f"\n{n:4} {what}" for what, n in table.findings.items())


def play(table, player, number, games, moves=40):
    """Raises at the first finding. The seed `number` fixes every move."""
    rules = settings(
        max_examples=games,
        stateful_step_count=moves,
        phases=[Phase.generate],  # a game is too slow to shrink, and a finding tells its story
        database=None,
        deadline=None,
        derandomize=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(lambda: player(table)), settings=rules)
