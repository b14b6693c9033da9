"""`python -m tests.report.picture` makes the manual's picture from a real report."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.report.browser import chromium, show

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "wltc.png"
CROP = """
const style = document.head.appendChild(document.createElement("style"));
style.textContent = `.modebar, .cells, .plots ~ *,
  .plots section:not([data-key=power], [data-key=pack-voltage], [data-key=engagement]) {
  display: none !important }`;
"""


def main():
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for arguments in ("simulate --engine search --compare --trace wltc.csv", "report wltc.csv"):
            subprocess.run([sys.executable, "-m", "controller", *arguments.split()], cwd=folder, check=True)
        browser.set_window_size(1200, 1800)
        show(browser, Path(folder, "wltc.html"))
        browser.execute_script(CROP)
        PICTURE.write_bytes(browser.find_element("css selector", "main").screenshot_as_png)


if __name__ == "__main__":
    main()
