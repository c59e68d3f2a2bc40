"""We, rpki-client and FORT validate one tree before and after each fault, by RRDP and by rsync."""

import tempfile
import time
from pathlib import Path

from interop.validators import all_validators
from tests.support import trees
from tests.support.trees import ADDED, ALL, HOSTED

# How another may differ: the VRPs that it then has, and why ours stand.
PATCHES = (
    ALL | {ADDED},
    "it fills in an earlier file, though the fetch has failed (RFC 9286 §6.4, §6.5)",
)
FORGETS = HOSTED, "it does not go on with the last good copy (RFC 9286 §6.6)"
GOES_BACK = ALL - {"10.2.1.0/24-24 64503"}, "it takes an older manifest (RFC 9286 §4.2.1)"
GIVES_UP = set(), "its whole run times out; how to bound work is a local choice (RFC 8182 §5)"
ALLOWS_MORE = ALL | {ADDED}, "its size limit is above the one set for us (RFC 8182 §5)"
TAKES_THE_REST = ALL | {ADDED}, "it takes part of a snapshot, not all or none (RFC 8182 §3.4.3)"

EXPLAINED = {
    ("rpki-client", trees.missing_file): [PATCHES],
    ("rpki-client", trees.altered_file): [PATCHES],
    ("rpki-client", trees.trickled_bytes): [GIVES_UP],
    ("rpki-client", trees.oversized_xml): [ALLOWS_MORE],
    ("FORT", trees.missing_file): [PATCHES, FORGETS],
    ("FORT", trees.altered_file): [FORGETS],
    ("FORT", trees.replayed_manifest): [GOES_BACK],
    ("FORT", trees.stale_manifest): [FORGETS],
    ("FORT", trees.both_down): [FORGETS],
    ("FORT", trees.trickled_bytes): [FORGETS],
    ("FORT", trees.oversized_xml): [ALLOWS_MORE],
    ("FORT", trees.entities): [FORGETS],
    ("FORT", trees.path_with_dots): [TAKES_THE_REST],
}


def after(fault, transport, kinds, folder):
    """Each validator, with its VRPs."""
    with trees.Tree(folder) as tree:
        given, limit = (tree.tal, tree.certificate, transport, 5), 2_000_000
        validators = [kind(folder / kind.name, *given, max_repository_size=limit) for kind in kinds]
        for each in validators:
            assert each.run() == ALL, f"{each.name}, before the fault:\n{each.log.read_text()}"
        used = {"rsync" if each == "rsync" else "rrdp" for each in tree.own.requests}
        assert used == {transport}, used
        time.sleep(1)  # their rsync takes a file of one size and second for the same
        fault(tree)
        return [(each, each.run()) for each in validators]


def compared(fault, ours, other, theirs):
    if theirs == ours:
        return "equal"
    for vrps, why in EXPLAINED.get((other.name, fault), ()):
        if theirs == vrps:
            return why
    difference = f"lacks {ours - theirs} and adds {theirs - ours}"
    raise AssertionError(f"{fault.__name__}: {other.name} {difference}:\n{other.log.read_text()}")


def run(options):
    with tempfile.TemporaryDirectory(prefix="interop-") as scratch:
        kinds = all_validators(scratch)
        for fault, (right, _) in trees.FAULTS.items():
            for transport in ["rrdp"] + ["rsync"] * (fault not in trees.ONLY_OF_RRDP):
                name = f"{fault.__name__}-{transport}"
                (_, ours), *others = after(fault, transport, kinds, Path(scratch, name))
                assert ours == right, f"{name}: we have {ours}"
                for other, theirs in others:
                    verdict = compared(fault, ours, other, theirs)
                    print(f"{name:<36}{other.name:<13}{verdict}", flush=True)
