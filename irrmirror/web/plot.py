"""The geometry of the bar chart of recent transactions."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from irrmirror.store.log import Outcome

BARS, HEIGHT = 60, 120
WINDOWS = {"1h": timedelta(hours=1), "24h": timedelta(days=1), "7d": timedelta(days=7)}


class Bar(NamedTuple):
    """The transactions of one period that had one outcome, as a rectangle."""

    place: int
    start: datetime
    outcome: str
    transactions: int
    top: float
    height: float


class Plot(NamedTuple):
    """All bars, the height of the busiest period, and the count for each outcome."""

    bars: list[Bar]
    peak: int
    totals: dict[str, int]


def plot(counts: Iterable[tuple[int, str, int]], since: datetime, step: timedelta) -> Plot:
    """Stack the counts of each period and outcome into bars."""
    cells: Counter[tuple[int, str]] = Counter()
    for place, outcome, count in counts:
        cells[min(place, BARS - 1), outcome] += count
    peak = max(sum(cells[place, outcome] for outcome in Outcome) for place in range(BARS))
    bars = []
    for place in range(BARS):
        top = float(HEIGHT)
        for outcome in reversed(Outcome):  # failures at the foot, where even one can be seen
            if count := cells[place, outcome]:
                height = min(top, max(2, HEIGHT * count / peak))
                top -= height
                bars.append(Bar(place, since + place * step, outcome, count, top, height))
    totals = {
        outcome.value: sum(cells[place, outcome] for place in range(BARS)) for outcome in Outcome
    }
    return Plot(bars, peak, totals)
