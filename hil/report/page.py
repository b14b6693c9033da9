"""What a page is made of, and its HTML. Every string in these classes is text, never markup."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import jinja2
from markupsafe import Markup

from firmware_bridge.logs import printable
from firmware_bridge.version import __version__
from hil.study.result import Table

SIGNATURE = "packrank-report"
ASSETS = Path(__file__).parent / "assets"

Tone = Literal["plain", "good", "warning", "bad"]


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    detail: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Plot:
    key: str
    title: str
    note: str
    figure: dict[str, Any]
    """For plotly.js, with its labels already escaped."""
    on_time_axis: bool = False
    """Such plots zoom together."""


@dataclass(frozen=True)
class Page:
    kind: str
    name: str
    subtitle: str
    headlines: Sequence[Headline]
    plots: Sequence[Plot]
    tables: Sequence[Table] = ()
    facts: dict[str, str] = field(default_factory=dict)
    notices: Sequence[tuple[Tone, str]] = ()
    answer: str = ""
    """The first line, above all else."""
    cells: Table | None = None
    """A row for each cell. It stands above the plots, and can be sorted."""


def render(page: Page) -> str:
    library = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    scripts = [library, (ASSETS / "page.js").read_text(encoding="utf-8")]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("page.html").render(
        page=page,
        signature=SIGNATURE,
        version=__version__,
        figures={f"plot-{number}": plot.figure for number, plot in enumerate(page.plots, 1)},
        scripts=list(map(Markup, scripts)),
        script_hashes=[base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in scripts],
    )
