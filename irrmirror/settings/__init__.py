"""The settings file.

`model` says what it may hold, with `rpki` for the tables about payloads and routers. Both build on
`tables` and on the types in `values`. `loading` reads the file and words its errors.
"""

from irrmirror.settings.loading import load_settings, remember_discovered
from irrmirror.settings.model import (
    ExportSettings,
    MailSettings,
    Nrtm4Settings,
    PeeringSettings,
    PeerSettings,
    Settings,
    SourceSettings,
    WhoisView,
)
from irrmirror.settings.rpki import PSEUDO_SOURCE, RpkiSettings, RtrListener
from irrmirror.settings.tables import ListenerSettings
from irrmirror.settings.values import Address

__all__ = [
    "PSEUDO_SOURCE",
    "Address",
    "ExportSettings",
    "ListenerSettings",
    "MailSettings",
    "Nrtm4Settings",
    "PeerSettings",
    "PeeringSettings",
    "RpkiSettings",
    "RtrListener",
    "Settings",
    "SourceSettings",
    "WhoisView",
    "load_settings",
    "remember_discovered",
]
