import re
from pathlib import Path

from firmware_bridge.config.explain import all_keys
from hil.config import SimConfig


def test_the_manual_mentions_every_key():
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").rglob("*.md"))
    words = set(
        re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`\n]+`|# \[[\w.]+\]", manual, re.DOTALL)))
    )
    assert [".".join(path) for path in all_keys(SimConfig) if path[-1] not in words] == []
