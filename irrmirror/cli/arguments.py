"""The arguments that several commands take, and the settings and database that they work on."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irrmirror.errors import UsageError

if TYPE_CHECKING:
    from irrmirror.query.service import QueryService
    from irrmirror.rpsl.keys import ObjectId
    from irrmirror.settings import Settings
    from irrmirror.store.database import Database

NODE = "irrmirror.node"  # a key of `context.meta`; see `node_of`
MAX_SEQUENCE = 2**64 - 1
SourceName = Annotated[str, typer.Argument(metavar="SOURCE", help="A configured source.")]
AnySource = Annotated[str | None, typer.Argument(metavar="[SOURCE]", help="By default, all.")]
Sequence = Annotated[int, typer.Argument(metavar="SEQUENCE", min=0, max=MAX_SEQUENCE)]
ClassName = Annotated[str, typer.Argument(metavar="CLASS", help="Such as route or as-set.")]
Key = Annotated[str, typer.Argument(metavar="KEY", help="For a route: 192.0.2.0/24AS64500.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def flag(name: str, description: str) -> object:
    return typer.Option(name, help=description)


def option(name: str, metavar: str, description: str) -> object:
    return typer.Option(name, metavar=metavar, help=description)


def sequence_option(name: str, description: str) -> object:
    return typer.Option(name, metavar="SEQUENCE", min=0, max=MAX_SEQUENCE, help=description)


WHEN = "A time (2026-01-05T12:00Z), one ago (7d), or SOURCE:SEQUENCE."
SetName = Annotated[str, typer.Argument(metavar="SET", help="An as-set, route-set or AS number.")]
Sources = Annotated[str | None, option("--sources", "A,B", "The preferred first.")]
MinIntegrity = Annotated[str | None, option("--min-integrity", "LEVEL", "Such as authorized.")]
At = Annotated[str | None, option("--at", "WHEN", WHEN)]
OnlyIpv4 = Annotated[bool, flag("-4", "Only IPv4.")]
OnlyIpv6 = Annotated[bool, flag("-6", "Only IPv6.")]
Force = Annotated[bool, flag("--force", "Even if it deletes a large share of the source.")]
Vouch = Annotated[bool, flag("--vouch", "When seeding a repository: take it as authorized.")]
File = Annotated[Path, typer.Argument(metavar="FILE")]


def node_of(context: typer.Context) -> "QueryService | None":
    """Return the node's query service if the command runs inside a node, and otherwise None."""
    return context.meta.get(NODE)


def settings_of(context: typer.Context) -> "Settings":
    """Return the settings in the file that `--config` names."""
    from irrmirror.settings import load_settings

    node = node_of(context)
    return node.catalog.settings if node else load_settings(context.obj)


def database_of(context: typer.Context, settings: "Settings") -> "AbstractContextManager[Database]":
    """Open the database, unless the command runs inside a node, which has it open."""
    from irrmirror.sources.opening import open_database

    node = node_of(context)
    return nullcontext(node.catalog.database) if node else open_database(settings)


def sources_meant(settings: "Settings", source: str | None) -> list[str]:
    """Return the one source that is named, or else all."""
    return [settings.source_name(source)] if source else list(settings.sources)


def family_of(ipv4: bool, ipv6: bool) -> int | None:
    """Return the IP version that `-4` or `-6` has chosen, or None for both."""
    if ipv4 == ipv6:
        return None
    return 4 if ipv4 else 6


def checked_name(name: str, argument: str) -> str:
    """Return the name of a source or a node in upper case, or say which argument is wrong."""
    from irrmirror.settings.values import repository_name

    try:
        return repository_name(name)
    except ValueError as error:
        raise UsageError(f"{argument}: {error}") from None


def object_id_of(class_name: str, key: str) -> "ObjectId":
    """Return the object that a class and a key name, however they are spelt."""
    from irrmirror.rpsl.errors import UnknownClassError
    from irrmirror.rpsl.keys import ObjectId, parse_key
    from irrmirror.rpsl.schema import CLASSES

    try:
        return ObjectId(class_name.lower(), parse_key(class_name.lower(), key)[0])
    except UnknownClassError as error:
        raise UsageError(f"{error} (there are: {', '.join(sorted(CLASSES))})") from None
