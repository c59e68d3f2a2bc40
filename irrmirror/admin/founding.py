"""Founds a repository: its key, its settings, transaction 1, and a mirror to try it with."""

import re
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from string import Template

from irrmirror.admin.settings_file import write_new
from irrmirror.admin.trusted_keys import only_key
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.intake.loading import Watcher
from irrmirror.origination.founding import Charter, issue_first_transaction
from irrmirror.replication.opening import open_replicator
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.syntax import is_mailbox
from irrmirror.settings import Address, load_settings
from irrmirror.shipped import shipped
from irrmirror.snapshot.exporting import Export
from irrmirror.snapshot.importing import Import, Imported
from irrmirror.trust.gpg import stop_agent
from irrmirror.trust.signing import generate_key, public_key

_LINES_FOR_MIRRORS = Template("""\
[sources.$name]
keys = ["$name.asc"]
depends_on = $depends_on

[[peering.peers]]
address = "$address"
""")


@dataclass(frozen=True, slots=True)
class Plan:
    """What the operator has asked for."""

    name: str
    email: str
    host: str
    port: int
    maintainer_key: Path | None
    root: str | None
    dumps: list[Path]
    vouch: bool

    @property
    def depends_on(self) -> str:
        return f'["{self.root}"]' if self.root else "[]"

    def lines_for_mirrors(self, address: Address) -> str:
        return _LINES_FOR_MIRRORS.substitute(
            name=self.name, depends_on=self.depends_on, address=address
        )


@dataclass(frozen=True, slots=True)
class Founded:
    """What the operator has to know of the new repository."""

    fingerprint: str
    maintainer: str
    address: Address
    lines_for_mirrors: str
    imported: Imported | None  # if it starts from a dump


def found_repository(config: Path, plan: Plan, watcher: Watcher) -> Founded:
    """Make all of a repository beside the settings file `config`, or leave nothing behind."""
    address = _checked_address(plan)
    maintainer_key = only_key(plan.maintainer_key) if plan.maintainer_key else None
    folder, keyring = config.parent, config.parent / "gnupg"
    names = "gnupg", "state", "mirror", "snapshot", f"{plan.name}.asc", "first-route.txt"
    paths = [config, *(folder / name for name in names)]
    if taken := [path for path in paths if path.exists()]:
        raise IrrmirrorError(f"{taken[0]} exists already; give --config a path in a new folder")
    with ExitStack() as undo:
        undo.callback(_remove, paths)
        keyring.mkdir(mode=0o700, parents=True)
        try:
            fingerprint = generate_key(keyring, f"{plan.name} repository", plan.email)
            key, host = public_key(fingerprint, keyring), str(address).rpartition(":")[0]
            charter = Charter(
                plan.name, plan.email, host, plan.port + 1, key, maintainer_key or key, plan.root
            )
            write_new(config, _settings(plan.name, fingerprint, plan.port, plan.depends_on))
            imported = _fill(config, charter, plan, watcher)
        finally:
            stop_agent(keyring)
        _write_companions(folder, charter, plan.lines_for_mirrors(Address("127.0.0.1", plan.port)))
        undo.pop_all()
    lines = plan.lines_for_mirrors(address)
    return Founded(fingerprint, charter.maintainer, address, lines, imported)


def _checked_address(plan: Plan) -> Address:
    if not is_mailbox(plan.email):
        raise UsageError("--email: this is not a plain e-mail address")
    try:
        return Address.parse(str(Address(plan.host, plan.port)))
    except ValueError as error:
        raise UsageError(f"--host: {error}") from None


def _settings(name: str, fingerprint: str, port: int, depends_on: str) -> str:
    text = (shipped("etc") / "repository.toml").read_text("utf-8")
    text = text.replace("0123456789ABCDEF0123456789ABCDEF01234567", fingerprint)
    ports = {"8000": port, "8001": port + 1}
    text = re.sub(r'(?<="127.0.0.1:)800[01]', lambda match: str(ports[match[0]]), text)
    return text.replace("EXAMPLE", name).replace("depends_on = []", f"depends_on = {depends_on}")


def _fill(config: Path, charter: Charter, plan: Plan, watcher: Watcher) -> Imported | None:
    """Issue transaction 1, or else load the dumps and write a snapshot for mirrors."""
    settings = load_settings(config)
    with open_replicator(settings) as replicator:
        if not plan.dumps:
            issue_first_transaction(replicator, charter)
            return None
        at_most = Integrity.AUTHORIZED if plan.vouch else Integrity.LEGACY
        importer = Import(replicator.database, replicator.sources, settings.node.state_dir, watcher)
        imported = importer.seed(charter.name, plan.dumps, at_most, b"\n".join(charter.objects()))
        export = Export(
            replicator.database, replicator.signer, config.parent / "snapshot", gzipped=True
        )
        export.run(replicator.sources[charter.name], at=None)
    return imported


def _write_companions(folder: Path, charter: Charter, lines: str) -> None:
    write_new(folder / "mirror/irrmirror.toml", f'[node]\nname = "MIRROR"\n\n{lines}')
    for place in (folder, folder / "mirror"):
        (place / f"{charter.name}.asc").write_text(charter.repository_key.armor)
    aut_num = charter.text("aut-num", "AS64500", as_name="EXAMPLE", admin_c=charter.contact)
    route = charter.text("route", "192.0.2.0/24", origin="AS64500")
    (folder / "first-route.txt").write_bytes(aut_num + b"\n" + route)


def _remove(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
