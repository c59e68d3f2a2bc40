"""Reads every file that the settings name, so that a fault shows before anything is changed."""

from irrmirror.errors import UsageError
from irrmirror.net.client_tls import tls_context
from irrmirror.net.tls import client_options, server_options
from irrmirror.registries.nrtm4_keys import read_key
from irrmirror.registries.nrtm4_publisher import signing_key
from irrmirror.rpki import slurm
from irrmirror.settings import Settings
from irrmirror.sources.source import load_sources


def preflight(settings: Settings) -> None:
    """Raise if a key, a certificate or another file that the settings name cannot be used."""
    load_sources(settings)
    for table, listener in settings.listeners.items():
        server_options(listener, table)
    for peer in settings.peering.peers:
        if peer.tls or peer.tls_ca:
            client_options(peer.address.host, peer.tls_ca, settings.peering, "peering")
    for name, source in settings.sources.items():
        if source.nrtm4_key:
            read_key(source.nrtm4_key, f"sources.{name}.nrtm4_key")
    if settings.nrtm4:
        for key in ("private_key", "next_private_key"):
            path = getattr(settings.nrtm4, key)
            if path and path.exists():
                signing_key(path, f"nrtm4.{key}")
    for table, router_listener in settings.rtr.all.items():
        if router_listener.ssh_host_key:
            from irrmirror.rtr.ssh import SshServer  # slow to import, and often not wanted

            SshServer(router_listener, table)
    check_rpki(settings)
    if settings.mail and settings.mail.starttls:
        tls_context(settings.mail.tls_ca)


def check_rpki(settings: Settings) -> None:
    """Raise if the TALs, the CA file for fetching or the SLURM files cannot be used."""
    if settings.rpki and settings.rpki.tals:
        from irrmirror.rpki.validation.anchors import read_tals  # slow to import

        read_tals(settings.rpki.tals)
        tls_context(settings.rpki.tls_ca)
    try:
        slurm.parse_all(slurm.read_texts(settings.rpki.slurm if settings.rpki else []))
    except slurm.SlurmError as error:
        raise UsageError(f"rpki.slurm: {error}") from None
