"""`log` and `explain`."""

from collections.abc import Iterator
from typing import Any

from irrmirror.cli.output import print_json, print_table, print_text
from irrmirror.errors import printable
from irrmirror.lookup.transactions import explanation, verdicts
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database
from irrmirror.sources.progress import survey
from irrmirror.store import sources

_COLUMNS = ("source", "sequence", "timestamp", "outcome", "integrity", "reason")
_OUTCOMES = {
    "applied": "passed, and was applied",
    "rejected": "failed, and none of it was applied",
    "marked": "failed, and was applied as auth-failed",
    "skipped": "failed, and was skipped by the operator",
    "halted": "failed, and has halted the source",
    "held": "is held",
}


def list_log(
    settings: Settings,
    source: str | None,
    first: int | None,
    limit: int,
    failed: bool,
    as_json: bool,
) -> None:
    names = [settings.source_name(source)] if source else list(settings.sources)
    entries = []
    with open_database(settings) as database, database.reading() as connection:
        for name in names:
            entries += [
                v.as_json()
                for v in verdicts(connection, sources.read(connection, name), first, limit, failed)
            ]
    if as_json:
        print_json({"transactions": entries})
    elif entries:
        rows = [[entry[column] for column in _COLUMNS] for entry in entries]
        print_table([[column.upper() for column in _COLUMNS], *rows])
    else:
        print("No transactions.")


def explain(settings: Settings, source: str, sequence: int, with_text: bool, as_json: bool) -> None:
    name = settings.source_name(source)
    with open_database(settings) as database, database.reading() as connection:
        progress = survey(connection, settings.sources)[name]
        found = explanation(connection, progress, sequence, with_text).as_json()
    if as_json:
        print_json(found)
        return
    print(*map(printable, _in_words(found)), sep="\n")
    if with_text:
        print_text(b"\n" + found["text"].encode())
        for fork in found["forks"]:
            print_text(b"\n# Also signed under this number:\n\n" + fork.encode())


def _in_words(found: dict[str, Any]) -> Iterator[str]:
    yield f"{found['source']} {found['sequence']} {_OUTCOMES[found['outcome']]}."
    yield f"  issued     {found['timestamp']}"
    if found["processed_at"]:
        yield f"  processed  {found['processed_at']}"
        yield f"  integrity  {found['integrity']}"
    for claim in found["dependencies"]:
        yield f"  depends on {claim['source']} {claim['sequence']}, as of {claim['timestamp']}"
    if found["ignored_classes"]:
        yield f"  ignored    objects of unknown classes: {', '.join(found['ignored_classes'])}"
    yield from (f"  alarm      {alarm}" for alarm in found["alarms"])
    if not any("allowed" in change for change in found["changes"]):
        yield f"  reason     {found['reason']}"
    for change in found["changes"]:
        yield ""
        yield from _change_in_words(change)


def _change_in_words(change: dict[str, Any]) -> Iterator[str]:
    previous = change["previous_version"]
    was = "" if previous is None else f" (version {previous})"
    yield f"{change['operation']} {change['class']} {change['key']}{was}"
    for grant in change.get("grants", ()):
        maintainer = f"{grant['maintainer']} (version {grant['maintainer_sequence']})"
        yield f"  allowed by {maintainer}, in {grant['role']}"
        if grant["fingerprint"]:
            key = f"{grant['method']} (version {grant['key_sequence']})"
            yield f"    signed with {key}, fingerprint {grant['fingerprint']}"
        elif grant["method"] == "NONE":
            yield "    whose auth is NONE"
        else:
            yield f"    whose {grant['method']} password the repository says it has seen"
    if change.get("reason"):
        yield f"  {'note' if change['allowed'] else 'refused'}: {change['reason']}"
