import re

from tests.support import ROOT


def test_every_cannot_names_a_test_that_exists():
    page = (ROOT / "docs/threat-model.md").read_text()
    rows = [row for row in re.findall(r"(?m)^\|.*", page) if not row.endswith(("test |", "--- |"))]
    sources = "".join(path.read_text() for path in ROOT.glob("tests/*/test_*.py"))
    assert len(rows) > 40
    for row in rows:
        name = re.search(r"`(\w+)` \|$", row)
        assert name and f"def test_{name[1]}(" in sources, row
