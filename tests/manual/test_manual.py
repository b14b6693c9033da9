import re
from pathlib import Path

import pytest

from tests.manual.generate import MISSING, PAGES, REFERENCE, anchor, page

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", PAGES)
def test_the_generated_pages_are_current(name):
    is_current = (REFERENCE / name).read_text() == page(name)
    assert is_current, "run python -m tests.manual.generate"


@pytest.mark.parametrize("name", PAGES)
def test_every_key_and_option_is_described(name):
    assert [line for line in page(name).splitlines() if MISSING in line] == []


def prose(path):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", path.read_text())


def anchors(path):
    headings = re.findall(r"(?m)^#+ +(.+)$", prose(path))
    names = [anchor(re.sub(r"\]\(.*?\)", "", heading)) for heading in headings]
    return {f"{name}-{n}" if n else name for name in names for n in range(names.count(name))}


def test_every_link_leads_somewhere():
    broken = []
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(path))):
            if not re.match(r"\w+:", link):
                file, _, place = link.partition("#")
                target = path.parent / file if file else path
                if not target.exists() or (place and target.suffix == ".md" and place not in anchors(target)):
                    broken.append(f"{path.relative_to(ROOT)}: {link}")
    assert broken == []
