"""What a CA, with all below it, may cost one run.

Costs are charged to CAs and not to repositories, since any certificate can name any repository.
A branch begins where a CA publishes outside its anchor's repository, and has the whole of each
limit. Below its first fork a CA has half, below the second a third, and so on. So no single CA can
use up what its siblings need.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from enum import StrEnum
from math import inf
from typing import NamedTuple

from irrmirror.rpki.fetching.limits import Limits
from irrmirror.rpki.fetching.repositories import Contact

MAX_REPOSITORIES = 500
MAX_VERIFYING_SECONDS = 300  # of a processor
FETCHES_AT_ONCE = 4


class Cost(StrEnum):
    """A thing that is limited. Its value is the unit that a refusal names."""

    LOAD = "files, payloads and ranges"
    VERIFYING = "seconds of verifying"
    REPOSITORIES = "repositories"
    # These three are apart, so that repositories which hang cannot starve those that work.
    FETCHING = "seconds of fetching"
    TRYING = "seconds of first attempts"
    RETRYING = "seconds of further attempts"
    OBJECTS = "fetched files"
    BYTES = "fetched bytes"
    # These two are slots, which are taken and then given back.
    FETCHES = "fetches at once"
    EXAMINATIONS = "examinations at once"


OF_VALIDATING = Cost.LOAD, Cost.VERIFYING
OF_FETCHING = Cost.REPOSITORIES, Cost.OBJECTS, Cost.BYTES


class Allowance(NamedTuple):
    """The limit on one cost: for a whole branch, and the least for any CA within it."""

    whole: float
    least: float = 1  # however many forks there are above


Allowances = dict[Cost, Allowance]


def for_a_branch(limits: Limits, workers: int) -> Allowances:
    """Return the limits on one branch."""
    # After an RRDP server has taken all its time, there has to be some left for rsync.
    seconds = Allowance(4 * limits.seconds, 1.5 * limits.seconds)
    return {
        Cost.LOAD: Allowance(limits.objects),
        Cost.VERIFYING: Allowance(MAX_VERIFYING_SECONDS),
        Cost.REPOSITORIES: Allowance(MAX_REPOSITORIES, 2),
        **dict.fromkeys((Cost.FETCHING, Cost.TRYING, Cost.RETRYING), seconds),
        Cost.OBJECTS: Allowance(limits.objects),
        Cost.BYTES: Allowance(limits.size),
        Cost.FETCHES: Allowance(FETCHES_AT_ONCE),
        Cost.EXAMINATIONS: Allowance(2 * workers),
    }


def time_for(last: Contact) -> Cost:
    """Return the cost to which the time of a fetch is charged, given how the last one went."""
    if last.error is None:
        return Cost.FETCHING
    return Cost.TRYING if last.is_passed_over or not last.tried_at else Cost.RETRYING


class Budget:
    """What a CA and those below it have spent. It also counts against the budgets above it."""

    def __init__(self, allowances: Allowances, above: "Budget | None" = None) -> None:
        self._allowances, self._above = allowances, above
        self._divisor: int = above._divisor + 1 if above else 1
        self._spent: dict[Cost, float] = defaultdict(float)
        self._waiting: dict[Cost, deque[Callable[[], None]]] = defaultdict(deque)

    def part(self) -> "Budget":
        """Return a smaller budget within this one, for a child that has siblings."""
        return Budget(self._allowances, self)

    def charge(self, cost: Cost, amount: float) -> None:
        """Add a cost to this budget and to those above it.

        What goes beyond a budget is not passed on to the one above.
        """
        for budget in self._self_and_above():
            room = max(0, budget._room(cost))
            budget._spent[cost] += amount
            amount = min(amount, room)

    def left(self, cost: Cost) -> float:
        """Return how much may still be spent, here and in every budget above."""
        return min(budget._room(cost) for budget in self._self_and_above())

    def refusal(self, costs: tuple[Cost, ...]) -> str | None:
        """Return a message if one of `costs` is used up, here or above, or else None."""
        for budget in self._self_and_above():
            for cost in costs:
                if budget._room(cost) <= 0:
                    share = budget._share(cost)
                    return f"its branch has used up its {share:,.0f} {cost} (local limit)"
        return None

    def take(self, slot: Cost, retry: Callable[[], None]) -> bool:
        """Take a slot and return True. If none is free, `retry` is called once one may be."""
        for budget in self._self_and_above():
            if budget._room(slot) < 1:
                budget._waiting[slot].append(retry)
                return False
        self.charge(slot, 1)
        return True

    def give_back(self, slot: Cost) -> None:
        """Free a slot, and call those who wait for one."""
        for budget in self._self_and_above():
            budget._spent[slot] -= 1
        for budget in self._self_and_above():
            while budget._waiting.get(slot) and budget._room(slot) >= 1:
                budget._waiting[slot].popleft()()

    def _self_and_above(self) -> Iterator["Budget"]:
        budget: Budget | None = self
        while budget:
            yield budget
            budget = budget._above

    def _share(self, cost: Cost) -> float:
        if (allowance := self._allowances.get(cost)) is None:
            return inf
        return max(allowance.whole / self._divisor, allowance.least)

    def _room(self, cost: Cost) -> float:
        return self._share(cost) - self._spent.get(cost, 0)
