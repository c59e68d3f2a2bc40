"""`repository create`."""

import re
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from string import Template

from irrmirror.cli.keys import only_key
from irrmirror.cli.progress_bar import ProgressBar
from irrmirror.cli.setting_up import checked_name, write_new
from irrmirror.cli.snapshots import print_imported
from irrmirror.errors import IrrmirrorError, UsageError
from irrmirror.origination.founding import Charter, issue_first_transaction
from irrmirror.replication.opening import open_replicator
from irrmirror.rpsl.integrity import Integrity
from irrmirror.rpsl.syntax import is_mailbox
from irrmirror.settings import Address, load_settings
from irrmirror.shipped import shipped
from irrmirror.snapshot.exporting import Export
from irrmirror.snapshot.importing import Import
from irrmirror.trust.gpg import stop_agent
from irrmirror.trust.signing import generate_key, public_key

_FOLLOWING = Template("""\
[sources.$name]
keys = ["$name.asc"]
depends_on = $depends_on

[[peering.peers]]
address = "$address"
""")


@dataclass(frozen=True, slots=True)
class Plan:
    name: str
    email: str
    host: str
    port: int
    maintainer_key: Path | None
    root: str | None
    dumps: list[Path]
    vouch: bool


def create(config: Path, plan: Plan) -> None:
    name, root = checked_name(plan.name, "NAME"), plan.root and checked_name(plan.root, "--root")
    if not is_mailbox(plan.email):
        raise UsageError("--email: this is not a plain e-mail address")
    try:
        address = Address.parse(str(Address(plan.host, plan.port)))
    except ValueError as error:
        raise UsageError(f"--host: {error}") from None
    maintainer_key = only_key(plan.maintainer_key) if plan.maintainer_key else None
    depends_on = f'["{root}"]' if root else "[]"
    folder = config.parent
    made = [
        config,
        *(
            folder / each
            for each in ("gnupg", "state", "mirror", "snapshot", f"{name}.asc", "first-route.txt")
        ),
    ]
    for path in filter(Path.exists, made):
        raise IrrmirrorError(f"{path} exists already; give --config a path in a new folder")

    with ExitStack() as undo:
        undo.callback(_remove, made)
        (folder / "gnupg").mkdir(mode=0o700, parents=True)
        with ExitStack() as agent:
            agent.callback(stop_agent, folder / "gnupg")
            fingerprint = generate_key(folder / "gnupg", f"{name} repository", plan.email)
            key = public_key(fingerprint, folder / "gnupg")
            write_new(config, _settings(name, fingerprint, plan.port, depends_on))
            host = str(address).rpartition(":")[0]
            charter = Charter(
                name, plan.email, host, plan.port + 1, key, maintainer_key or key, root
            )
            _fill(config, charter, plan)
        following = partial(_FOLLOWING.substitute, name=name, depends_on=depends_on)
        _write_companions(folder, charter, following(address=f"127.0.0.1:{plan.port}"))
        undo.pop_all()

    print(f"{name} is founded, with the key {fingerprint}.")
    print(
        f"Its settings are in {config}, and its own objects are maintained by {charter.maintainer}."
    )
    print(f"\nA mirror needs {folder / name}.asc and these lines:\n")
    print(following(address=address))
    print(f"One for this machine is ready to run in {folder / 'mirror'}.")
    if address.host not in ("127.0.0.1", "localhost"):
        print(
            f"\nIt listens only on 127.0.0.1 so far. Before others can reach {address}, change "
            f"listen and allow\nunder [peering] and [submit] in {config}."
        )
    if plan.dumps:
        print(f"\nIt also has to import the snapshot in {folder / 'snapshot'}.")
    if root:
        print(f"\nBefore it can take routes, add [sources.{root}] and a peer to its settings.")
        print(f"Add each repository above {root} too, and list it in depends_on.")


def _settings(name: str, fingerprint: str, port: int, depends_on: str) -> str:
    text = (shipped("etc") / "repository.toml").read_text("utf-8")
    text = text.replace("0123456789ABCDEF0123456789ABCDEF01234567", fingerprint)
    ports = {"8000": port, "8001": port + 1}
    text = re.sub(r'(?<="127.0.0.1:)800[01]', lambda match: str(ports[match[0]]), text)
    return text.replace("EXAMPLE", name).replace("depends_on = []", f"depends_on = {depends_on}")


def _fill(config: Path, charter: Charter, plan: Plan) -> None:
    settings = load_settings(config)
    with open_replicator(settings) as replicator:
        if not plan.dumps:
            issue_first_transaction(replicator, charter)
            return
        at_most = Integrity.AUTHORIZED if plan.vouch else Integrity.LEGACY
        with ProgressBar() as bar:
            importer = Import(replicator.database, replicator.sources, settings.node.state_dir, bar)
            result = importer.seed(charter.name, plan.dumps, at_most, b"\n".join(charter.objects()))
        print_imported(result)
        export = Export(
            replicator.database, replicator.signer, config.parent / "snapshot", gzipped=True
        )
        export.run(replicator.sources[charter.name], at=None)


def _write_companions(folder: Path, charter: Charter, following: str) -> None:
    write_new(folder / "mirror/irrmirror.toml", f'[node]\nname = "MIRROR"\n\n{following}')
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
