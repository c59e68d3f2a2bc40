"""The list of commands in `--help`: under headings, with no summary cut short."""

from typing import Any

import typer
from typer.core import TyperGroup


class Commands(TyperGroup):
    """Lists each command with the whole first sentence of its help."""

    def sections(self) -> dict[str, list[str]]:
        """Return the names of the commands, under their headings."""
        return {"Commands": list(self.commands)}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in self.sections().items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self._summary(name)) for name in names])

    def _summary(self, name: str) -> str:
        return self.commands[name].get_short_help_str(limit=1000)


def command_group(name: str, summary: str) -> typer.Typer:
    """Make a command that has sub-commands, such as `source`."""
    return typer.Typer(name=name, cls=Commands, help=summary, no_args_is_help=True)
