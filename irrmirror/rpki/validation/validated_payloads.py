"""The payloads of one run, each once, and the files in which rpki-client would write them."""

import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TextIO

from irrmirror.rpki import slurm
from irrmirror.rpki.collection import Collection
from irrmirror.rpki.json_output import aspa_as_json, key_as_json
from irrmirror.rpki.objects.der import iso
from irrmirror.rpki.payloads import Aspa, RouterKey, Vrp
from irrmirror.rpsl.numbers import format_prefix

Provenance = tuple[int, str]  # when a payload expires, and the name of its trust anchor


@dataclass
class ValidatedPayloads:
    """The VRPs, router keys and ASPAs that a run has found, each with its expiry and anchor."""

    made_at: float
    # By their records, in hexadecimal.
    vrps: dict[str, Provenance] = field(default_factory=dict)
    router_keys: dict[str, Provenance] = field(default_factory=dict)
    aspas: dict[int, tuple[set[int], Provenance]] = field(default_factory=dict)

    def add(self, kind: str, products: list[Any], provenance: Provenance) -> None:
        """Add the payloads of one file. A VRP or key that comes twice keeps the later expiry."""
        if kind == "aspa":
            # An incomplete list of a customer's providers would make valid paths invalid, so they
            # all expire together.
            customer, *new_providers = products
            providers, earliest = self.aspas.get(customer, (set(), provenance))
            providers.update(new_providers)
            self.aspas[customer] = providers, min(earliest, provenance)
            return
        payloads = self.vrps if kind == "vrp" else self.router_keys
        for record in products:
            if payloads.setdefault(record, provenance) < provenance:
                payloads[record] = provenance

    def apply(self, exceptions: list[slurm.Slurm]) -> None:
        """Apply local exceptions (SLURM). What they assert expires with the last VRP."""
        if not (exceptions and self.vrps):
            return
        collection = Collection(self.made_at)
        last_expiry, _ = max(self.vrps.values())
        asserted = last_expiry, slurm.ANCHOR
        for record in self.vrps:
            collection.add_marked(bytes.fromhex(record) + b"\0")
        collection.router_keys = set(map(bytes.fromhex, self.router_keys))
        collection.providers.update(
            (customer, set(providers)) for customer, (providers, _) in self.aspas.items()
        )
        slurm.apply(exceptions, collection)
        self.aspas = {
            customer: (providers, self.aspas[customer][1] if customer in self.aspas else asserted)
            for customer, providers in collection.providers.items()
        }
        vrps = (marked[:-1].hex() for family in collection.vrps.values() for marked in family)
        self.vrps = {vrp: self.vrps.get(vrp, asserted) for vrp in vrps}
        keys = (key.hex() for key in collection.router_keys)
        self.router_keys = {key: self.router_keys.get(key, asserted) for key in keys}

    def write_json(self, file: TextIO) -> None:
        """Write all payloads as rpki-client's JSON, one on each line."""
        counts = {"vrps": len(self.vrps), "bgpsec_pubkeys": len(self.router_keys)}
        metadata = {"buildtime": iso(self.made_at)} | counts | {"vaps": len(self.aspas)}
        anchors = {name: json.dumps(name) for name in {name for _, name in self.vrps.values()}}
        roas = (
            f'{{"asn": {asn}, "prefix": "{prefix}", "maxLength": {max_length}, '
            f'"ta": {anchors[anchor]}, "expires": {expires}}}'
            for asn, prefix, max_length, anchor, expires in self._vrp_rows()
        )
        file.write(f'{{\n"metadata": {json.dumps(metadata)}')
        for name, lines in (
            ("roas", roas),
            ("bgpsec_keys", map(json.dumps, self._keys())),
            ("aspas", map(json.dumps, self._aspas())),
        ):
            file.write(f',\n"{name}": [')
            file.writelines(
                f"{',' if number else ''}\n  {line}" for number, line in enumerate(lines)
            )
            file.write("\n]")
        file.write("\n}\n")

    def write_csv(self, file: TextIO) -> None:
        """Write the VRPs as rpki-client's CSV."""
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["ASN", "IP Prefix", "Max Length", "Trust Anchor", "Expires"])
        writer.writerows((f"AS{asn}", *rest) for asn, *rest in self._vrp_rows())

    def _vrp_rows(self) -> Iterator[tuple[int, str, int, str, int]]:
        """Yield the VRPs in order. IPv4 comes first, since its records are shorter."""
        for record in sorted(sorted(self.vrps), key=len):
            span, max_length, asn = Vrp.of(bytes.fromhex(record))
            expires, anchor = self.vrps[record]
            yield asn, format_prefix(span), max_length, anchor, expires

    def _keys(self) -> Iterator[dict[str, Any]]:
        for record, (expires, anchor) in sorted(self.router_keys.items()):
            key = RouterKey.of(bytes.fromhex(record))
            yield key_as_json(key) | {"ta": anchor, "expires": expires}

    def _aspas(self) -> Iterator[dict[str, Any]]:
        for customer, (listed, (expires, anchor)) in sorted(self.aspas.items()):
            yield aspa_as_json(Aspa.united(customer, listed)) | {"ta": anchor, "expires": expires}
