"""The list of commands in `--help`: grouped by task, with no summary cut short."""

from typing import Any

import typer
from typer.core import TyperGroup

TASKS = {
    "Run a node": ("init", "source", "serve", "poll", "status", "check"),
    "Build filters": ("expand", "why", "diff", "query"),
    "Look at objects and transactions": ("show", "history", "log", "explain"),
    "Use the RPKI": ("validity", "rpki", "rtr"),
    "Run a repository": ("repository", "submit", "mail", "keys"),
    "Move data": ("load", "snapshot", "backup", "restore", "prune"),
    "Verify and repair": ("audit", "digest", "evidence", "retry", "skip", "acknowledge"),
}


class Commands(TyperGroup):
    """Lists each command with the whole first sentence of its help."""

    def sections(self) -> dict[str, tuple[str, ...]]:
        return {"Commands": tuple(self.commands)}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in self.sections().items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self._summary(name)) for name in names])

    def _summary(self, name: str) -> str:
        return self.commands[name].get_short_help_str(limit=1000)


class CommandsByTask(Commands):
    def sections(self) -> dict[str, tuple[str, ...]]:
        return TASKS


def command_group(summary: str) -> typer.Typer:
    """Make a command that has sub-commands, such as `source`."""
    return typer.Typer(cls=Commands, help=summary, no_args_is_help=True)
