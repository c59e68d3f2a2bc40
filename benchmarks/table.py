"""Prints figures as a Markdown table, each as the median and the range of all its turns."""

import statistics
import sys
from collections import defaultdict


class Table:
    """Takes one value of each figure in each turn, and prints a row when it has them all.

    The values of the earlier turns go to standard error, so standard output is only the table.
    """

    def __init__(self, title, turns, peer=None):
        self._title, self._turns = title, turns
        self._columns = ["work", "irrmirror", peer, "ratio"] if peer else ["work", "result"]
        self._values = defaultdict(list)
        self._has_heading = False

    def add(self, work, ours, theirs=None, ratio=None, unit=""):
        """Record a turn's value, with the peer's in that turn and the ratio between the two."""
        turns = self._values[work]
        turns.append([value for value in (ours, theirs, ratio) if value is not None])
        if len(turns) < self._turns:
            note(f"turn {len(turns)}: {work}: {'; '.join(map(rounded, turns[-1]))}")
            return
        cells = [median_and_range(values) for values in zip(*turns, strict=True)]
        if ratio is not None:
            cells[-1] += f" {unit}"
        self._print_row([work, *cells])

    def add_rates(self, work, ours, theirs):
        """Record two figures of which the greater is better. `theirs` may be None."""
        self.add(work, ours, theirs, theirs and ours / theirs, "times as fast")

    def add_times(self, work, ours, theirs):
        """Record two durations, given in seconds. `theirs` may be None."""
        if theirs is None:
            self.add(f"{work}, ms", 1000 * ours)
        else:
            self.add(f"{work}, ms", 1000 * ours, 1000 * theirs, theirs / ours, "times as fast")

    def _print_row(self, cells):
        if not self._has_heading:
            self._has_heading = True
            print(f"\n{self._title}: the median of {self._turns} turns, and their range.\n")
            self._print_row(self._columns)
            self._print_row(["---"] * len(self._columns))
        padding = [""] * (len(self._columns) - len(cells))
        print("|", " | ".join(cells + padding), "|", flush=True)


def median_and_range(values):
    lowest, highest = rounded(min(values)), rounded(max(values))
    return f"{rounded(statistics.median(values))} ({lowest} to {highest})"


def rounded(value):
    """Write a number with three significant digits, and at most two decimals."""
    value = float(f"{value:.3g}")
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def note(message):
    """Say how the work is going, without disturbing the table."""
    print(f"  {message}", file=sys.stderr, flush=True)
