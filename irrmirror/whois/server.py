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
        self._shared = (
            Nrtm3Server(reactor, service),
            Budget(reactor, settings.whois.message_timeout),
            Backlog(),
        )

    def listener_specs(self) -> list[ListenerSpec]:
        whois = self._settings.whois
        return [
            ListenerSpec(
                "whois",
                "a whois view" if number else "whois clients",
                whois.model_copy(update={"listen": view.listen}),
                partial(self._admit, view),
            )
            for number, view in enumerate(
                [WhoisView.model_construct(listen=whois.listen), *whois.views]
            )
        ]

    def _admit(self, view: WhoisView, host: Host, name: str) -> WhoisConnection:
        scope = Scope.of(self._settings, view.sources, Integrity(view.min_integrity))
        session = Session(self._whois.queries.catalog, scope, view.at)
        session.may_mirror = any(host in network for network in self._settings.whois.nrtm_allow)
        return WhoisConnection(name, session, self._whois, *self._shared)
