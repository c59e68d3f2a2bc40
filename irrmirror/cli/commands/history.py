"""`irrmirror history`: prints an object's versions."""

import typer

from irrmirror.cli.arguments import AsJson, ClassName, Key, SourceName, object_id_of, settings_of
from irrmirror.cli.output import print_report, print_text
from irrmirror.rpsl.times import format_iso

app = typer.Typer()


@app.command()
def history(
    context: typer.Context,
    source: SourceName,
    class_name: ClassName,
    key: Key,
    as_json: AsJson = False,
) -> None:
    """Print an object's versions, as diffs."""
    from irrmirror.lookup.history import difference, operation, version_report, whole_history
    from irrmirror.reports.objects import History
    from irrmirror.sources.opening import open_database

    settings = settings_of(context)
    name, object_id = settings.source_name(source), object_id_of(class_name, key)
    with open_database(settings) as database, database.reading() as connection:
        changes = whole_history(connection, name, object_id)
        if as_json:
            versions = [version_report(entry, before) for entry, before in changes]
            print_report(
                History(
                    source=name,
                    class_name=object_id.class_name,
                    key=object_id.key,
                    versions=versions,
                )
            )
            return
        for number, (entry, before) in enumerate(changes):
            if number:
                print()
            how = operation(entry, before) + (" by snapshot" if entry.from_snapshot else "")
            print(name, entry.sequence, end="  ")
            print(format_iso(entry.timestamp), how, entry.integrity, sep="  ")
            print_text(b"\n".join(difference(entry, before)) + b"\n")
