from faults.services import Services
from tests.support import needs


def test_filters_stay_whole_and_bird_keeps_its_table(tmp_path):
    needs("bgpq4"), needs("bird")
    with Services(tmp_path, seed=1) as services:
        services.torment(10)
        assert "were whole and in order" in services.verify()
