"""The troubleshooting page and the source agree on the warnings."""

import re
from pathlib import Path

from .test_topics import TOPICS

ROOT = Path(__file__).parents[1]


def test_every_topic_has_a_row():
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page.split("\n## Warnings\n")[1].split("\n## ")[0], re.M)
    cells += re.findall(r"^The topics (.*) are reserved", page, re.M)
    assert sorted(re.findall(r"`(.*?)`", " ".join(cells))) == sorted(TOPICS)


def test_all_warnings_pass_through_the_report():
    """Otherwise they would have no topic."""
    sources = ROOT.glob("torchsde_ua/**/*.py")
    assert {path.name for path in sources if "warnings.warn(" in path.read_text(encoding="utf-8")} == {"_report.py"}
