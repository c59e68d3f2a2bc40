"""`irrmirror source`: adds, lists, reloads and removes sources."""

from pathlib import Path
from typing import Annotated

import typer

from irrmirror.cli.arguments import (
    AsJson,
    Force,
    SourceName,
    checked_name,
    flag,
    option,
    settings_of,
)
from irrmirror.cli.help import command_group
from irrmirror.cli.output import print_json, print_report, print_table
from irrmirror.cli.summaries import print_loaded
from irrmirror.errors import printable

app = command_group("source", "Add, list, reload and remove sources.")


@app.command()
def add(
    context: typer.Context,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME...", help="Options amend a preset.")
    ] = None,
    every: Annotated[bool, flag("--all", "The usual public registries, the RIRs first.")] = False,
    bare: Annotated[bool, flag("--no-preset", "Take nothing from a preset.")] = False,
    dump: Annotated[
        list[str] | None, option("--dump", "URL", "Or a path; may be repeated.")
    ] = None,
    serial: Annotated[str | None, option("--serial", "URL", "The dump's CURRENTSERIAL.")] = None,
    nrtm3: Annotated[str | None, option("--nrtm3", "HOST:PORT", "An NRTMv3 server.")] = None,
    nrtm4: Annotated[str | None, option("--nrtm4", "URL", "An NRTMv4 notification file.")] = None,
    nrtm4_key: Annotated[
        str | None, option("--nrtm4-key", "FILE", "Its public key; or a URL.")
    ] = None,
    keys: Annotated[
        list[Path] | None, option("--key", "FILE", "An RFC 2769 repository's key.")
    ] = None,
    classes: Annotated[list[str] | None, option("--class", "CLASS", "Keep only these.")] = None,
) -> None:
    """Add sources to the settings file. It contacts nobody."""
    import tomlkit

    from irrmirror.admin.source_tables import add_sources

    feeds = {"dump": dump, "serial": serial, "nrtm3": nrtm3, "nrtm4": nrtm4, "nrtm4_key": nrtm4_key}
    options = feeds | {"keys": keys, "keep_classes": classes}
    given = {setting: value for setting, value in options.items() if value}
    wanted = list(dict.fromkeys(checked_name(name, "NAME") for name in names or ()))
    config = context.obj
    tables = add_sources(config, wanted, given, with_usual=every, with_presets=not bare)
    if not tables:
        print("All the usual registries are sources already.")
        return
    if len(tables) == 1:
        print(tomlkit.dumps({"sources": tables}))
    verb = "is" if len(tables) == 1 else "are"
    print(f"{', '.join(tables)} {verb} added to {config}. A running node takes that up on SIGHUP.")
    for name, table in tables.items():
        if not table.keys() - {"keep_classes"}:
            print(f"{name} has no preset, so fill it with `irrmirror load {name} FILE`.")


@app.command("list")
def list_sources(
    context: typer.Context,
    presets: Annotated[bool, flag("--presets", "List the well-known registries.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the sources, and the objects that were set aside."""
    from irrmirror.admin.sources import list_of_sources

    if presets:
        _list_presets(as_json)
        return
    report = list_of_sources(settings_of(context))
    if as_json:
        print_report(report)
        return
    rows = [[name, source.objects, source.fed_by] for name, source in report.sources.items()]
    print_table([["SOURCE", "OBJECTS", "FED BY"], *rows])
    for name, source in report.sources.items():
        for reason in source.set_aside:
            print(printable(f"{name}: {reason}"))


def _list_presets(as_json: bool) -> None:
    from irrmirror.registries import presets

    tables = {name: presets.amended(name, {}) for name in presets.PRESETS}
    if as_json:
        print_json({"presets": tables})
        return
    rows = [
        [
            name,
            table.get("nrtm4") or table.get("nrtm3", "-"),
            table.get("serial", "-/").rpartition("/")[0],
        ]
        for name, table in tables.items()
    ]
    print_table([["PRESET", "NRTM", "DUMPS"], *rows])


@app.command()
def reload(context: typer.Context, source: SourceName, force: Force = False) -> None:
    """Fetch a registry's dump or NRTMv4 snapshot now, and record the difference."""
    from irrmirror.admin.sources import reload_registry
    from irrmirror.cli.progress_bar import ProgressBar

    settings = settings_of(context)
    name = settings.source_name(source)
    with ProgressBar() as bar:
        loaded = reload_registry(settings, name, force, bar)
    if loaded:
        print_loaded(name, loaded)


@app.command()
def remove(
    context: typer.Context,
    source: SourceName,
    purge: Annotated[bool, flag("--purge", "Delete its data and history too.")] = False,
) -> None:
    """Remove a source from the settings file."""
    from irrmirror.admin.source_tables import remove_source

    settings = settings_of(context)
    # The data of a source that has been removed earlier can still be purged.
    name = checked_name(source, "SOURCE") if purge else settings.source_name(source)
    remove_source(context.obj, settings, name, purge)
    data = "with its data" if purge else "and its data is kept until you add --purge"
    print(f"{name} is removed, {data}. Send a running node SIGHUP.")
