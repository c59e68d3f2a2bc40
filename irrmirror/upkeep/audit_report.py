"""What an audit has found: the faults, and what it had to take on trust."""

from collections import Counter
from dataclasses import dataclass, field

from irrmirror.rpsl.keys import ObjectId

MOST_FINDINGS = 1000  # listed; the rest are counted


@dataclass(frozen=True, slots=True)
class Finding:
    """One fault: the row that it is in, and what is wrong."""

    table: str
    sequence: int
    object_id: ObjectId | None
    problem: str


@dataclass
class Report:
    """What the audit of one source has found, and what it had to take on trust."""

    source: str
    sequence: int
    transactions: int = 0
    faults: int = 0
    findings: dict[object, Finding] = field(default_factory=dict)  # one for each row
    caveats: Counter[str] = field(default_factory=Counter)  # what was taken on trust, how often

    def add(self, table: str, sequence: int, object_id: ObjectId | None, problem: str) -> None:
        """Count a fault and list it, unless that row is listed already or the list is full."""
        row = table, sequence, object_id
        if row not in self.findings:
            self.faults += 1
            if len(self.findings) < MOST_FINDINGS:
                self.findings[row] = Finding(*row, problem)

    def note_earlier_rules(self, sequence: int, difference: str) -> None:
        """Note a verdict that today's rules would decide otherwise. It stands, and is no fault."""
        if len(self.caveats) < MOST_FINDINGS:
            self.caveats[f"transaction {sequence} was judged by earlier rules: {difference}"] = 0
        else:
            self.caveats["more verdicts of earlier rules differ from today's"] += 1
