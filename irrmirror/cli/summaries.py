"""Wording that more than one command prints."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from irrmirror.cli.output import counted, say
from irrmirror.errors import IrrmirrorError

if TYPE_CHECKING:
    from irrmirror.intake.dumps import Loaded
    from irrmirror.reports.filters import Omissions
    from irrmirror.reports.rpki import Validity
    from irrmirror.rpsl.dump import Tally
    from irrmirror.snapshot.importing import Imported
    from irrmirror.store.sources import SourceState

_MOST_NAMED = 10


def print_imported(result: Imported) -> None:
    """Say what the import of a snapshot has done."""
    if result.tally is None:
        print(f"{result.source} is at {result.sequence} already, and is left as it is.")
        return
    signed = f"signed by {result.signed_by}" if result.signed_by else "unsigned"
    objects = counted(result.objects, "object")
    done = f"{result.source}: {objects} at sequence {result.sequence}, {signed}"
    print("; ".join([done, *_left_out(result.tally, result.superseded)]) + ".")


def print_loaded(name: str, loaded: Loaded) -> None:
    """Say what the loading of a dump has done."""
    parts = [f"{name}: {counted(loaded.objects, 'object')}"]
    if loaded.changed is not None:
        parts.append(counted(loaded.changed, "change"))
    print("; ".join([*parts, *_left_out(loaded.tally, loaded.superseded)]) + ".")


def _left_out(tally: Tally, superseded: int) -> Iterator[str]:
    if tally.set_aside:
        yield f"{tally.set_aside:,} set aside"
    if superseded:
        yield f"{superseded:,} superseded by a later one with the same key"
    if tally.deleted:
        yield f"{tally.deleted:,} struck out as deleted"
    for name, count in tally.unknown_classes.items():
        yield f"{count:,} of the unknown class {name} skipped"


def print_resumed(state: SourceState, sequence: int, what_happened: str) -> None:
    """Say where a halted source stands after `retry` or `skip`, or raise if it has not moved."""
    name = state.name
    if state.halted and state.sequence < sequence:
        raise IrrmirrorError(f"{name} {sequence} has failed again: {state.halted}")
    print(f"{name} {sequence} {what_happened}, and {name} is now at {state.sequence}.")
    if state.halted:
        print(f"It has halted again, at {state.sequence + 1}: {state.halted}")


def positions_in_words(positions: dict[str, int]) -> str:
    listed = ", ".join(f"{name} at {sequence}" for name, sequence in sorted(positions.items()))
    return listed or "no source"


def print_roas(validity: Validity, indent: str) -> None:
    for roa in validity.roas:
        anchor = f" ({roa.trust_anchor})" if roa.trust_anchor else ""
        payload = f"{roa.prefix}-{roa.max_length} {roa.origin}{anchor}"
        print(f"{indent}ROA {payload}: {roa.mismatch or 'matches'}")


def warn_of_omissions(omissions: Omissions) -> None:
    """Name on standard error what an expansion has left out."""
    # Sets are often kept in two registries. It matters most where the smaller one wins.
    shadowed = [
        f"{hidden.source}'s {hidden.key} with {counted(hidden.members, 'member')}, by "
        f"{hidden.hidden_by}'s with {hidden.hidden_by_members or 'none'}"
        for hidden in sorted(omissions.shadowed, key=lambda hidden: hidden.hidden_by_members)
        if hidden.members > hidden.hidden_by_members
    ]
    ignored = [f"{member.member} in {member.set}" for member in omissions.ignored]
    _warn("not found", omissions.missing, ", ")
    _warn("hidden by a set of the same name", shadowed, "; ")
    _warn("members that are ignored", ignored, "; ")


def _warn(what: str, items: list[str], separator: str) -> None:
    if items:
        more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
        say(f"irrmirror: {what}: {separator.join(items[:_MOST_NAMED])}{more}")
