"""packrank's inner packages have everyday names, which a file of the user's can hide."""

from importlib.util import find_spec
from pathlib import Path

HOME = Path(__file__).resolve().parents[1]


def refuse_shadows(*packages: str) -> None:
    """Raise ImportError if importing one of `packages` would give something that is not packrank's."""
    for name in packages:
        spec = find_spec(name)
        found = Path(spec.origin) if spec and spec.origin else None
        if found and found.resolve().parent != (HOME / name).resolve():
            culprit = found.parent if found.stem == "__init__" else found
            raise ImportError(f"{culprit} hides packrank's own package `{name}`; give it another name")
