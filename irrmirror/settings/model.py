"""Every setting, with its default. docs/settings.md describes them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    PrivateAttr,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from irrmirror.errors import UsageError, quoted
from irrmirror.rpsl.keys import upper
from irrmirror.settings import values
from irrmirror.settings.rpki import PSEUDO_SOURCE, RpkiSettings, RtrListener, RtrSettings
from irrmirror.settings.tables import DAY, Count, ListenerSettings, Seconds, Table
from irrmirror.settings_toml import DEFAULT_STATE_DIR
from irrmirror.wire.events import TransferMethod


class NodeSettings(Table):
    """`[node]`: this node's name, where it keeps its state, its signing key and its logging."""

    name: values.RepositoryName
    state_dir: values.FilePath = DEFAULT_STATE_DIR  # type: ignore[assignment]
    database_url: Annotated[SecretStr, Field(strict=False)] | None = None
    signing_key: values.Fingerprint | None = None
    gnupg_home: values.FilePath | None = None
    root: values.RepositoryName | None = None
    log_format: Literal["plain", "json"] = "plain"
    log_level: Literal["debug", "info", "warning", "error"] = "info"


class PeerSettings(Table):
    """`[[peering.peers]]`: one peer that this node connects to."""

    address: values.PeerAddress
    transfer_method: TransferMethod = "plain"
    poll_interval: Seconds | None = None
    tls: bool = False
    tls_ca: values.FilePath | None = None


class PeeringSettings(ListenerSettings):
    """`[peering]`: the listener for peers (RFC 2769), and the peers to connect to."""

    gzip_for: values.Networks = []
    peers: list[PeerSettings] = []


class WhoisView(Table):
    """`[[whois.views]]`: further whois addresses, with their own sources, integrity or time."""

    listen: values.ListenAddresses
    sources: values.RepositoryNames | None = None
    min_integrity: Literal["authorized", "no-auth", "legacy", "auth-failed"] = "auth-failed"
    at: values.Moment | None = None


class WhoisSettings(ListenerSettings):
    """`[whois]`: the listener for queries and NRTMv3."""

    max_connections: Count = 4000
    nrtm_allow: values.Networks = ["127.0.0.0/8", "::1"]  # type: ignore[list-item]
    views: list[WhoisView] = []


class QuerySettings(Table):
    """`[query]`: default sources, aliases, and where open-ended ranges stop for bgpq."""

    default_sources: values.RepositoryNames | None = None
    aliases: dict[values.RepositoryName, values.RepositoryNames] = {}
    bgpq_longest_ipv4: Annotated[int, Field(ge=0, le=32)] = 24
    bgpq_longest_ipv6: Annotated[int, Field(ge=0, le=128)] = 48


class Nrtm4Settings(Table):
    """`[nrtm4]`: where and how often the sources are published by NRTMv4."""

    dir: values.FilePath
    private_key: values.FilePath | None = None
    next_private_key: values.FilePath | None = None
    interval: Seconds = 60
    snapshot_interval: Annotated[float, Field(gt=0, le=86400), values.AsDuration] = 4 * 3600


class CountersignerSettings(Table):
    """`[countersigners.NAME]`: the keys of a mirror that a source can name in `trust`."""

    keys: Annotated[values.FilePaths, Field(min_length=1)]


class MailSettings(Table):
    """`[mail]`: how this node sends e-mail."""

    sender: values.Mailbox
    smtp: values.PeerAddress | None = None
    starttls: bool = False
    tls_ca: values.FilePath | None = None
    username: str | None = None
    password: Annotated[SecretStr, Field(strict=False)] | None = None


class ExportSettings(Table):
    """`[export]`: snapshots that a running node writes at intervals."""

    dir: values.FilePath
    interval: Seconds = 86400
    gzip: bool = False
    per_class: bool = False


class PruneSettings(Table):
    """`[prune]`: how much history is kept, and how often the rest is removed."""

    keep_days: Annotated[float, Field(ge=0, le=36600)]
    archive_dir: values.FilePath | None = None
    interval: Seconds = DAY


class DiscoverySettings(Table):
    """`[discovery]`: whether to follow the repositories that the root lists, and by what rules."""

    enabled: bool = False
    ignore: values.RepositoryNames = []
    max_sources: Count = 100
    authorization: Literal["rfc2725", "mnt-by", "trust"] = "rfc2725"
    on_failure: Literal["reject", "mark", "halt"] = "reject"
    depends_on: values.RepositoryNames | None = None


class SourceSettings(Table):
    """`[sources.NAME]`: one source, which is a repository or a registry."""

    keys: values.FilePaths = []
    keys_from_root: bool = False
    key_updates: bool = True
    add_hold_down: Seconds = 30 * DAY
    remove_hold_down: Seconds = 30 * DAY
    authorization: Literal["rfc2725", "mnt-by", "trust", "neighbour"] = "rfc2725"
    on_failure: Literal["reject", "mark", "halt"] = "reject"
    depends_on: values.RepositoryNames | None = None
    syntax: Literal["lenient", "strict"] = "lenient"
    allow_weak_keys: bool = False
    allow_auth_none: bool = False
    max_held: Count = 10_000
    max_held_megabytes: Annotated[int, Field(ge=32, lt=2**31)] = 256
    trust: values.RepositoryNames = []
    keep_classes: values.ClassNames | None = None
    private_classes: values.PrivateClassNames = ["person", "role"]
    rpki_excluded: bool = False

    dump: values.Locations = []
    serial: values.Location | None = None
    nrtm3: values.PeerAddress | None = None
    nrtm4: values.Location | None = None
    nrtm4_key: values.Location | None = None
    poll_interval: Seconds | None = None
    stale_after: Seconds | None = None
    max_deleted_share: Annotated[float, Field(ge=0, le=1)] = 0.3
    gateway: bool = False

    authoritative: bool = False
    password_methods: list[Literal["BCRYPT-PW", "MD5-PW", "CRYPT-PW"]] = [
        "BCRYPT-PW",
        "MD5-PW",
        "CRYPT-PW",
    ]
    timestamp_window: Seconds | None = None
    commit_confirmations: Annotated[int, Field(ge=0, le=100)] = 1
    commit_timeout: Seconds = 60
    # RFC 5011 §2.3 sets the upper bound.
    refresh_interval: Annotated[float, Field(gt=0, le=15 * DAY), values.AsDuration] = 7 * DAY
    catch_up_wait: Annotated[float, Field(ge=0, le=86400), values.AsDuration] = 15

    @property
    def is_ordinary(self) -> bool:
        """Whether it is a registry, which comes as dumps and NRTM, not as signed transactions."""
        return not (self.keys or self.keys_from_root or self.trust or self.authoritative)

    @property
    def issues(self) -> bool:
        """Whether this node gives out the source's sequence numbers, and signs them."""
        return self.authoritative or self.gateway

    @property
    def has_upstream(self) -> bool:
        return bool(self.dump or self.nrtm3 or self.nrtm4)

    @property
    def seconds_between_polls(self) -> float:
        seconds = self.poll_interval or (60 if self.nrtm3 or self.nrtm4 else 3600)
        if self.nrtm4 and not values.is_on_this_machine(self.nrtm4):
            # The NRTMv4 draft, §5.2, sets this limit for the sake of other people's servers.
            return max(seconds, 60)
        return seconds

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        rechecks = self.authorization in ("rfc2725", "mnt-by") and not self.is_ordinary
        if (self.has_upstream or self.gateway) and not self.is_ordinary:
            raise ValueError(
                "dump, nrtm3, nrtm4 and gateway are for a source without keys or trust, "
                "and not authoritative"
            )
        if self.nrtm4 and (self.dump or self.nrtm3 or self.serial):
            raise ValueError("nrtm4 has its own snapshots, and takes no dump, serial or nrtm3")
        if bool(self.nrtm4) != bool(self.nrtm4_key):
            raise ValueError("nrtm4 and nrtm4_key need each other")
        if self.nrtm3 and self.dump and not self.serial:
            raise ValueError("nrtm3 needs serial, to know where the dump leaves off")
        if self.authoritative and not rechecks:
            raise ValueError('authoritative needs authorization = "rfc2725" or "mnt-by"')
        if self.authorization == "neighbour" and not self.trust:
            raise ValueError('authorization = "neighbour" needs a countersigner in trust')
        if self.keep_classes is not None and rechecks:
            raise ValueError('keep_classes needs authorization = "neighbour" or "trust"')
        return self


class Settings(Table):
    """The whole settings file."""

    node: NodeSettings
    peering: PeeringSettings = PeeringSettings()
    submit: ListenerSettings = ListenerSettings()
    whois: WhoisSettings = WhoisSettings()
    http: ListenerSettings = ListenerSettings()
    rtr: RtrSettings = RtrSettings()
    rpki: RpkiSettings | None = None
    query: QuerySettings = QuerySettings()
    nrtm4: Nrtm4Settings | None = None
    mail: MailSettings | None = None
    export: ExportSettings | None = None
    prune: PruneSettings | None = None
    discovery: DiscoverySettings = DiscoverySettings()
    countersigners: dict[values.RepositoryName, CountersignerSettings] = {}
    sources: dict[values.RepositoryName, SourceSettings] = {}
    _path: Path = PrivateAttr()
    _discovered: frozenset[str] = PrivateAttr(frozenset())

    @property
    def root(self) -> str | None:
        """The repository that is superior to all others (RFC 2769 §4)."""
        return self.node.root or ("ROOT" if "ROOT" in self.sources else None)

    @property
    def listeners(self) -> dict[str, ListenerSettings]:
        """The settings of each listener, by the name of its table. Whois views are not listed."""
        return {
            "peering": self.peering,
            "submit": self.submit,
            "whois": self.whois,
            "http": self.http,
            **self.rtr.all,
        }

    @property
    def source_names(self) -> list[str]:
        """The names that a query can select, apart from aliases."""
        if self.rpki:
            return [*self.sources, PSEUDO_SOURCE]
        return list(self.sources)

    @property
    def discovered(self) -> frozenset[str]:
        """The sources that come from the root repository's list, and not from the file."""
        return self._discovered

    def with_discovered(self, names: Iterable[str]) -> Self:
        """Return a copy with the sources that the root repository lists.

        They replace those discovered earlier. Names that are taken or ignored are left out.
        """
        rules = self.discovery.model_dump(include={"authorization", "on_failure", "depends_on"})
        written = {
            name: source for name, source in self.sources.items() if name not in self._discovered
        }
        taken = {*written, *self.query.aliases, *self.discovery.ignore, PSEUDO_SOURCE}
        table = SourceSettings(keys_from_root=True, **rules)
        new = dict.fromkeys([name for name in names if name not in taken], table)
        extended = self.model_copy(update={"sources": written | new})
        extended._discovered = frozenset(new)
        return extended

    @property
    def path(self) -> Path:
        return self._path

    @model_validator(mode="after")
    def _tables_fit_together(self, info: ValidationInfo) -> Self:
        self._path = info.context["path"] if info.context else Path()
        self._check_sources()
        self._check_root()
        self._check_rpki()
        self._check_source_lists()
        return self

    def _check_sources(self) -> None:
        for name, source in self.sources.items():
            if source.authoritative and not self.node.signing_key:
                raise ValueError(
                    f"sources.{name}.authoritative: a repository needs node.signing_key"
                )
            if source.gateway and not self.node.signing_key:
                raise ValueError(f"sources.{name}.gateway: it needs node.signing_key")
            if source.keys_from_root and self.root in (None, name):
                raise ValueError(f"sources.{name}.keys_from_root: it needs another as node.root")
            if missing := set(source.trust) - self.countersigners.keys():
                raise ValueError(
                    f"sources.{name}.trust: there is no [countersigners.{missing.pop()}]"
                )

    def _check_root(self) -> None:
        if self.root and (self.root not in self.sources or self.sources[self.root].is_ordinary):
            if self.node.root or self.discovery.enabled:
                raise ValueError(f"node.root: {self.root} is not a source with keys")
        elif self.discovery.enabled and not self.root:
            raise ValueError("discovery.enabled: it needs node.root")

    def _check_rpki(self) -> None:
        for table, listener in self.rtr.all.items():
            if listener.listen and not self.rpki:
                raise ValueError(
                    f"{table}.listen: it needs [rpki], to say where payloads come from"
                )
        if self.rpki and PSEUDO_SOURCE in self.sources:
            raise ValueError(f"sources.{PSEUDO_SOURCE}: with [rpki], that name stands for the ROAs")

    def _check_source_lists(self) -> None:
        """Check that every list of sources names known ones, and that no alias hides a source."""
        selectable = {*self.source_names, *self.query.aliases}
        _require_known("query.default_sources", self.query.default_sources, selectable)
        for alias, members in self.query.aliases.items():
            _require_known(f"query.aliases.{alias}", members, set(self.source_names) - {alias})
        for view in self.whois.views:
            _require_known("whois.views.sources", view.sources, selectable)
        for table, listener in self.rtr.all.items():
            _require_known(
                f"{table}.registry_sources", listener.registry_sources, set(self.sources)
            )
        if clashing := self.query.aliases.keys() & self.source_names:
            raise ValueError(f"query.aliases.{clashing.pop()}: that is the name of a source")

    @field_validator("sources", mode="before")
    @classmethod
    def _each_source_once(cls, sources: object) -> object:
        if isinstance(sources, dict) and len({name.upper() for name in sources}) < len(sources):
            raise ValueError("two tables name one source; case does not tell them apart")
        return sources

    def source_name(self, typed: str) -> str:
        """Return the name of the configured source that a user has typed, or raise."""
        if upper(typed) not in self.sources:
            known = ", ".join(self.sources) or "none"
            raise UsageError(f"{quoted(typed)} is not a configured source (there are: {known})")
        return upper(typed)


def _require_known(key: str, listed: list[str] | None, allowed: set[str]) -> None:
    if unknown := set(listed or ()) - allowed:
        raise ValueError(f"{key}: {unknown.pop()} is not a configured source")


TABLES: dict[str, type[Table]] = {
    "[node]": NodeSettings,
    "[peering]": PeeringSettings,
    "[[peering.peers]]": PeerSettings,
    "[submit]": ListenerSettings,
    "[whois]": WhoisSettings,
    "[[whois.views]]": WhoisView,
    "[http]": ListenerSettings,
    "[rtr]": RtrSettings,
    "[[rtr.listeners]]": RtrListener,
    "[rpki]": RpkiSettings,
    "[query]": QuerySettings,
    "[nrtm4]": Nrtm4Settings,
    "[mail]": MailSettings,
    "[export]": ExportSettings,
    "[prune]": PruneSettings,
    "[discovery]": DiscoverySettings,
    "[countersigners.NAME]": CountersignerSettings,
    "[sources.NAME]": SourceSettings,
}


def setting_names() -> set[str]:
    """Return the name of every table and every key that the file may have."""
    return set(Settings.model_fields).union(*(table.model_fields for table in TABLES.values()))
