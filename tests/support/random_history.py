"""Makes the same random changes to a site and to the naive reference."""

import os
import random
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from irrmirror.intake.dumps import load_dump
from irrmirror.intake.files import unpack
from irrmirror.intake.recorder import Step, recording
from irrmirror.query.catalog import Catalog
from irrmirror.query.scope import Scope
from irrmirror.registries.follower import LoggingWatcher
from irrmirror.rpki.refreshing import Refresher
from irrmirror.settings import load_settings
from irrmirror.sources.opening import open_database
from tests.support.comparison import Comparison
from tests.support.naive import INTEGRITIES, RPKI, Object, Source, View, Vrps
from tests.support.random_objects import REGISTRIES, SIGNED, RandomObjects
from tests.support.registry import Repository
from tests.support.routers import write_export
from tests.support.site import toml


def seeds(usual_count):
    """IRRMIRROR_HISTORIES=20 gives each test twenty times as many histories."""
    return range(usual_count * int(os.environ.get("IRRMIRROR_HISTORIES", "1")))


def _parsed(source, text):
    return Object.parse(source, text, at_most="authorized" if source == SIGNED else "legacy")


class Transaction(NamedTuple):
    source: str
    state: Source  # afterwards
    time: datetime  # by which the site had it, and not yet the next one


class RandomHistory:
    """A site with a signed source and some ordinary registries, and one long-lived catalog.

    The catalog learns of changes only by `refresh`.
    """

    def __init__(self, new_site, seed):
        self.chance = random.Random(seed)
        self.random = RandomObjects(self.chance)
        self.repository = Repository(SIGNED)
        self.site = new_site(self.repository, authorization="trust").bootstrap()
        self.registries, self.rpki_excluded = list(REGISTRIES[:2]), set()
        self.states = {name: Source() for name in (SIGNED, *REGISTRIES)}
        self.transactions = []
        self.vrps, self._published_vrps = set(), None
        self._configure()
        self._note(SIGNED, {}, self.repository.sequence)
        for name in self.registries:
            self.load_dump(name)
        self.transact(SIGNED, size=30)
        self.replace_vrps()
        settings = load_settings(self.site.config)
        self.catalog = Catalog(open_database(settings), settings)

    def __enter__(self):
        self.catalog.database.__enter__()
        self.refresh()
        return self

    def __exit__(self, *error):
        self.catalog.database.__exit__(*error)

    @property
    def configured(self):
        return [*self.registries, SIGNED]

    @property
    def loaded(self):
        return [name for name in self.configured if self.states[name].sequence is not None]

    # Changes

    def change(self, count):
        weights = {
            self.transact: 30,
            self.undo_a_transaction: 6,
            self.load_dump: 1.5,
            self.edit_vrps: 8,
            self.replace_vrps: 1,
            self.switch_rpki_excluded: 1.5,
            self.add_or_remove_a_registry: 1,
            self.purge_and_load_a_registry: 0.5,
        }
        for change in self.chance.choices(list(weights), list(weights.values()), k=count):
            change()

    def transact(self, source=None, size=None):
        """Add, modify and delete some objects in one transaction."""
        source = source or self.chance.choice(self.loaded)
        size = size or self.chance.choice([1, 1, 1, 2, 3, 5, 20])
        self._commit(source, self._edited(source, size))

    def write(self, source, texts):
        """Add or replace these objects in one transaction."""
        written = {obj.id: obj for obj in (_parsed(source, text) for text in texts)}
        self._commit(source, self.states[source].objects | written)

    def undo_a_transaction(self):
        """Take a source back to a recent state, so that what has left comes back."""
        source = self.chance.choice(self.loaded)
        self._commit(source, self.chance.choice(self._states_of(source)[-4:]).objects)

    def load_dump(self, source=None):
        source = source or self.chance.choice(self.registries)
        before, objects = self.states[source], self._edited(source, 40)
        path = self.site.folder / "dump"
        path.write_text("\n".join(obj.text for obj in objects.values()))
        with recording(self.site.replicator, source) as recorder:  # much quicker than the command
            load_dump(recorder, [unpack(path, path.parent)], None, LoggingWatcher(), force=True)
        if objects != before.objects:
            self._note(source, objects, (before.sequence or 0) + 1)

    def edit_vrps(self):
        withdrawn = self.chance.sample(sorted(self.vrps), min(len(self.vrps), 2))
        self.vrps -= set(withdrawn[: self.chance.randrange(3)])
        self.vrps |= {self.random.vrp() for _ in range(self.chance.randrange(3))}
        self.vrps = self.vrps or {self.random.vrp()}

    def replace_vrps(self):
        self.vrps = {self.random.vrp() for _ in range(self.chance.choice([1, 5, 10, 25]))}

    def switch_rpki_excluded(self):
        self.rpki_excluded ^= {self.chance.choice(self.configured)}
        self._configure()

    def add_or_remove_a_registry(self):
        """A removed one keeps its data. A new one may have to wait for its first dump."""
        name = self.chance.choice(REGISTRIES[1:])
        if name in self.registries:
            self.registries.remove(name)
        else:
            self.registries.insert(self.chance.randint(0, len(self.registries)), name)
        self._configure()
        if name in self.registries and self.chance.random() < 0.7:
            self.load_dump(name)

    def purge_and_load_a_registry(self):
        """Its sequence numbers start again, and stand for other objects than before."""
        name = self.chance.choice(self.registries)
        self.site.ok("source", "remove", name, "--purge")
        self.states[name] = Source()
        self.transactions = [past for past in self.transactions if past.source != name]
        self._configure()
        self.load_dump(name)

    def _states_of(self, source):
        return [past.state for past in self.transactions if past.source == source]

    def _edited(self, source, count):
        objects = dict(self.states[source].objects)
        for _ in range(count):
            existing = list(self.states[source].objects)
            action = self.chance.choice(["add", "modify", "delete"]) if existing else "add"
            object_id = self.random.object_id() if action == "add" else self.chance.choice(existing)
            if action == "delete":
                objects.pop(object_id, None)
            else:
                objects[object_id] = _parsed(source, self.random.text(source, *object_id))
        return objects

    def _commit(self, source, objects):
        before = self.states[source]
        written = [obj.text for obj in objects.values() if before.objects.get(obj.id) != obj]
        deleted = [obj.text for obj in before.objects.values() if obj.id not in objects]
        if not (written or deleted):
            return
        if source == SIGNED:
            deletions = [f"{text}delete: yes\n" for text in deleted]
            self.site.deliver(self.repository.transaction(*written, *deletions))
        else:
            with recording(self.site.replicator, source) as recorder:
                operations = [
                    recorder.operation(text.encode(), deleting=text in deleted, where="")
                    for text in written + deleted
                ]
                recorder.record([Step("test", operations)])
        self._note(source, objects, before.sequence + 1)

    def _note(self, source, objects, sequence):
        self.states[source] = Source(objects, sequence)
        self.transactions.append(Transaction(source, self.states[source], datetime.now(UTC)))

    def _configure(self):
        self.site.tables = toml("[rpki]", {"vrps": "vrps.json"}) + "".join(
            toml(f"[sources.{name}]", {"rpki_excluded": name in self.rpki_excluded})
            for name in self.registries
        )
        self.site.configure(rpki_excluded=SIGNED in self.rpki_excluded)

    # What the catalog should answer

    def refresh(self):
        """As in a node, the catalog gets new settings and new ROAs only if they have changed."""
        settings = load_settings(self.site.config)
        if list(settings.sources.items()) != list(self.catalog.settings.sources.items()):
            self.catalog.settings = settings
        if self.vrps != self._published_vrps:
            roas = [f"{vrp.prefix}-{vrp.max_length} {vrp.origin[2:]}" for vrp in sorted(self.vrps)]
            write_export(self.site.folder / "vrps.json", *roas)
            self.catalog.roas = Refresher.of(settings).current()
            self._published_vrps = set(self.vrps)
        self.catalog.refresh()
        if self.catalog.needs_settling():
            self.catalog.settle()

    def fresh_catalog(self):
        catalog = Catalog(self.catalog.database, self.catalog.settings)
        catalog.roas = self.catalog.roas
        return catalog

    def present(self, selected=None, min_integrity="auth-failed"):
        """Return the comparison for these sources, or else for the default ones."""
        scope = Scope.of(self.catalog.settings).requiring(min_integrity)
        view = View(
            sources={name: self.states[name] for name in self.configured},
            selected=tuple(selected or (*self.configured, RPKI)),
            min_integrity=min_integrity,
            vrps=Vrps(self.vrps),
            rpki_excluded=frozenset(self.rpki_excluded),
        )
        return Comparison(self.catalog, scope.selecting(selected) if selected else scope, view)

    def random_present(self):
        """Return the comparison for some sources in some order, from some integrity up."""
        selected = self.random.some(self.loaded, len(self.loaded))
        if self.chance.random() < 0.5:
            selected.insert(self.chance.randint(0, len(selected)), RPKI)
        min_integrity = self.chance.choices(INTEGRITIES, [6, 3, 1, 1])[0]
        return self.present(self.random.sometimes(0.7, selected), min_integrity)

    def as_of_random_sequences(self, present):
        """Pin some sources, each at any of its sequence numbers. The others stay at the present."""
        states = {
            name: self.chance.choice(self._states_of(name))
            for name in self.random.some(self.loaded, len(self.loaded))
        }
        pin = ",".join(f"{name}:{state.sequence}" for name, state in states.items())
        return self._pinned(present, pin, states)

    def as_of_transaction(self, present, place):
        """Pin all sources at the time of `transactions[place]`."""
        states = {name: Source() for name in self.configured}
        for source, state, _ in self.transactions[: place + 1]:
            if source in states:
                states[source] = state
        return self._pinned(present, self.transactions[place].time, states)

    def _pinned(self, present, pin, states):
        view = replace(present.view, sources=present.view.sources | states, vrps=None)
        return Comparison(self.catalog, self.catalog.pinned(present.scope, pin), view)
