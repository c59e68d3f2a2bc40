"""A generated RPKI validated cold, and again after a change, by us, rpki-client and FORT."""

import os
import random
import statistics
import time
from ipaddress import IPv4Address
from itertools import count

from benchmarks.clients import row, settle
from benchmarks.memory import PeakMemory
from interop.validators import Irrmirror, all_validators
from tests.support.trees import Tree

GLOBAL_FILES = 500_000
ROUNDS = 3


class Forest:
    """Shaped as the real one is: most CAs have a ROA or two, and a few have hundreds."""

    def __init__(self, tree, points):
        self.tree, self._chance, self._slots = tree, random.Random(1), count(11 << 16)
        hosts = [tree.registry, tree.own, *(tree.new_host() for _ in range(3))]
        registries = [tree.anchor.child(f"registry{n}", host=h) for n, h in enumerate(hosts)]
        self.members = [registries[n % 5].child(f"member{n}") for n in range(points)]
        for member in self.members:
            for _ in range(min(500, int(1.7 * self._chance.paretovariate(1.25)))):
                self._add_roa(member)
        tree.publish(tree.anchor, *registries, *self.members)

    @property
    def files(self):
        return sum(len(host.files) for host in self.tree.hosts)

    def change(self, share):
        changed = self._chance.sample(self.members, max(1, round(share * len(self.members))))
        for member in changed:
            self._add_roa(member)
        self.tree.publish(*changed)

    def _add_roa(self, member):
        slots = [next(self._slots) for _ in range(self._chance.choice((1, 1, 1, 1, 3, 6)))]
        next(self._slots)
        prefixes = [f"{IPv4Address(slot << 9)}/24" for slot in slots]  # apart, so none merge
        member.roa(f"r{slots[0]}", f"{' '.join(prefixes)} {self._chance.randrange(1, 80_000)}")


def measured(validator):
    """Seconds on the clock, seconds of the processors, and peak megabytes."""
    os.sync()
    settle()
    began, process = time.perf_counter(), validator.start()
    with PeakMemory(process.pid) as memory:
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
    assert not status, validator.log.read_text()
    return seconds, usage.ru_utime + usage.ru_stime, memory.ours / 1e6


def side_by_side(validators):
    figures = [measured(each) for each in validators]
    ours, *others = (each.vrps() for each in validators)
    assert ours and all(each == ours for each in others), "the payloads differ"
    return figures, len(ours)


def report(work, kinds, rounds, files):
    """Of the median round of each."""
    medians = [
        list(map(statistics.median, zip(*each, strict=True))) for each in zip(*rounds, strict=True)
    ]
    for place, unit in enumerate(("s", "processor s", "peak MB")):
        cells = (f"{k.name} {each[place]:>7,.2f}" for k, each in zip(kinds, medians, strict=True))
        row(f"{work}, {unit}", "   ".join(cells))
    row(
        f"  projected in proportion to {GLOBAL_FILES:,} files, s",
        f"{medians[0][0] * GLOBAL_FILES / files:,.0f}",
    )


def run(folder, options):
    kinds = [Irrmirror] if options.alone else all_validators(folder)
    with Tree(folder / "tree") as tree:
        forest = Forest(tree, int(3000 * options.size))
        for transport in "rrdp", "rsync":
            cold, warm = [], []
            for turn in range(ROUNDS):
                given = tree.tal, tree.certificate, transport
                validators = [k(folder / f"{k.name}-{transport}{turn}", *given) for k in kinds]
                cold.append(side_by_side(validators)[0])
                forest.change(0.01)
                figures, vrps = side_by_side(validators)
                warm.append(figures)
            row(f"RPKI by {transport}", f"{forest.files:,} files, {vrps:,} VRPs")
            report("cold", kinds, cold, forest.files)
            report("after 1% of the points have changed", kinds, warm, forest.files)
