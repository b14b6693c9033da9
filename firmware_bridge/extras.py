"""The optional libraries, and what to tell someone who lacks them."""

import shlex
import shutil
import sys
from importlib.util import find_spec

from firmware_bridge.errors import InputError

_REPORT = {"jinja2": "jinja2>=3.1", "plotly": "plotly>=6"}
EXTRAS = {
    "bridge": {"gpiod": "gpiod>=2.2"},
    "serial": {"serial": "pyserial>=3.5"},
    "reference": {"pyscipopt": "pyscipopt>=5.2"},
    "report": _REPORT,
    "fit": {**_REPORT, "scipy": "scipy>=1.13"},
    "pybamm": {"pybamm": "pybamm>=25.12.2"},
    "monitor": {
        "aiohttp": "aiohttp>=3.10",
        "paho": "paho-mqtt>=2.1",
        "prometheus_client": "prometheus-client>=0.20",
    },
    "sunspec": {"pymodbus": "pymodbus>=3.16"},
    "xlsx": {"openpyxl": "openpyxl>=3.1"},
    "cluster": {"distributed": "distributed>=2025.1"},
}
"""For each extra of pyproject.toml, its modules and the requirement that brings each."""


def require_extra(extra: str, purpose: str) -> None:
    """Refuse `purpose` if a library of `extra` is missing. Nothing is imported.

    The hint names the libraries and this interpreter, so it needs neither a checkout nor an active venv.
    """
    missing = [
        needed for name, needed in EXTRAS[extra].items() if not (sys.modules.get(name) or find_spec(name))
    ]
    if missing:
        command = shlex.join([*_installer(), *missing])
        raise InputError(f"{purpose} needs the extra `{extra}`; install it with: {command}")


def _installer() -> list[str]:
    if find_spec("pip"):
        return [sys.executable, "-m", "pip", "install"]
    # uv and pipx make environments with no pip of their own.
    if shutil.which("uv"):
        return ["uv", "pip", "install", "--python", sys.executable]
    return ["pip", "--python", sys.executable, "install"]
