"""Listens for whois clients, on the main addresses and on those of each view."""

from functools import partial

from irrmirror.dialect.service import WhoisService
from irrmirror.dialect.session import Session
from irrmirror.net.connections import Budget
from irrmirror.net.listeners import Host, ListenerSpec
from irrmirror.net.threads import Reactor
from irrmirror.query.scope import Scope
from irrmirror.replication.service import ReplicationService
from irrmirror.rpsl.integrity import Integrity
from irrmirror.settings import Settings, WhoisView
from irrmirror.whois.connection import Backlog, WhoisConnection
from irrmirror.whois.nrtm3_server import Nrtm3Server


class WhoisServer:
    """Says where to listen for whois clients, and makes the connection for each one."""

    def __init__(
        self,
        reactor: Reactor,
        settings: Settings,
        service: ReplicationService,
        whois: WhoisService,
    ) -> None:
        self._reactor = reactor
        self._settings = settings
        self._whois = whois
        self._nrtm3_server = Nrtm3Server(reactor, service)
        self._budget = Budget(reactor, settings.whois.message_timeout)
        self._backlog = Backlog()

    def listener_specs(self) -> list[ListenerSpec]:
        """Return the main listener, and one for each view."""
        whois = self._settings.whois
        main_view = WhoisView.model_construct(listen=whois.listen)
        return [
            ListenerSpec(
                "whois",
                "whois clients" if view is main_view else "a whois view",
                whois.model_copy(update={"listen": view.listen}),
                partial(self._admit, view),
            )
            for view in [main_view, *whois.views]
        ]

    def _admit(self, view: WhoisView, host: Host, name: str) -> WhoisConnection:
        scope = Scope.of(self._settings, view.sources, Integrity(view.min_integrity))
        session = Session(self._whois.queries.catalog, scope, view.at)
        session.may_mirror = any(host in network for network in self._settings.whois.nrtm_allow)
        return WhoisConnection(
            name, session, self._whois, self._nrtm3_server, self._budget, self._backlog
        )
