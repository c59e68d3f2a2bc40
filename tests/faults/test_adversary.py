import pytest

from faults.adversary import DishonestRepository, HostileUpstream, Thief, play
from faults.adversary.game import Table
from tests.support import needs


@pytest.mark.parametrize(
    ("player", "games", "moves"),
    [
        (DishonestRepository, 4, "transactions applied"),
        (Thief, 3, "transactions about keys"),
        (HostileUpstream, 1, "transactions of a gateway"),
    ],
)
def test_the_adversary_finds_nothing(tmp_path, new_database, player, games, moves):
    needs("gpg")
    with Table(tmp_path, new_database) as table:
        play(table, player, 1, games)
        assert table.tally[moves] > 0
