"""The names that the page answers to.

Any website can point a name of its own at the gateway's address, and then read the page through a visitor's
browser. Such a name is a public one, so a public name is accepted only if it is known to be the gateway's.
"""

import ipaddress
import socket
from contextlib import suppress
from pathlib import Path

import structlog

from controller.config.monitor import Monitor, split_address

log = structlog.get_logger()

LOCAL_DOMAINS = (".localhost", ".local", ".localdomain", ".lan", ".home", ".home.arpa", ".internal")
"""Nobody can register a name in these."""
HOSTS_FILE = Path("/etc/hosts")
RESOLVER_FILE = Path("/etc/resolv.conf")
REFUSALS_LOGGED = 10


class Hosts:
    def __init__(self, settings: Monitor) -> None:
        self._configured = {_name(address) for address in (settings.listen, *settings.hosts)}
        self._refused: set[str] = set()

    def admit(self, header: str | None) -> bool:
        """Every browser sends a Host header, so a request with none is no website's doing."""
        try:
            name = _name(header or "localhost")
        except ValueError:
            return False
        if name in self._configured or _is_local(name) or name in _own_names():
            return True
        if name not in self._refused and len(self._refused) < REFUSALS_LOGGED:
            self._refused.add(name)
            log.warning(
                "refused an unknown host name", host=name, fix="if it is yours, add it to monitor.hosts"
            )
        return False


def _name(address: str) -> str:
    return split_address(address)[0].lower().removesuffix(".")


def _is_local(name: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return "." not in name or name.endswith(LOCAL_DOMAINS)


def _own_names() -> set[str]:
    """Read each time, as the network may come up after the monitor. DNS is not asked, since it can hang."""
    own = socket.gethostname().lower()
    short = own.partition(".")[0]
    domains = [word for key, *words in _lines(RESOLVER_FILE) if key in ("search", "domain") for word in words]
    listed = [name for _, *names in _lines(HOSTS_FILE) if short in names for name in names]
    return {name.removesuffix(".") for name in (own, *listed, *(f"{short}.{domain}" for domain in domains))}


def _lines(path: Path) -> list[list[str]]:
    try:
        text = path.read_text(errors="replace").lower()
    except OSError:
        return []
    return [words for line in text.splitlines() if (words := line.partition("#")[0].split())]
