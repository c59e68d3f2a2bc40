"""`retry`, `skip` and `acknowledge`. They work with or without a running node."""

import logging

from irrmirror.cli.output import counted, start_logging
from irrmirror.errors import IrrmirrorError
from irrmirror.replication.opening import open_replicator
from irrmirror.settings import Settings
from irrmirror.sources.opening import open_database
from irrmirror.store import alarms, sources


def resume(settings: Settings, source: str, skip: bool) -> None:
    name = settings.source_name(source)
    start_logging(logging.CRITICAL)  # what matters is printed below
    with open_replicator(settings) as replicator:
        sequence = replicator.resume(name, skip)
        replicator.settle()
        state = replicator.survey()[name].state
    if state.halted and state.sequence < sequence:
        raise IrrmirrorError(f"{name} {sequence} has failed again: {state.halted}")
    done = "was skipped" if skip else "was checked again"
    print(f"{name} {sequence} {done}, and {name} is now at {state.sequence}.")
    if state.halted:
        print(f"It has halted again, at {state.sequence + 1}: {state.halted}")


def acknowledge(settings: Settings, source: str) -> None:
    name = settings.source_name(source)
    with open_database(settings) as database, database.writing() as connection:
        count = alarms.acknowledge(connection, sources.read(connection, name).id)
    print(f"Acknowledged {counted(count, 'alarm')} of {name}.")
