"""Units as DBC files spell them."""

import re

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted

_SPELLINGS: dict[str, dict[str, tuple[float, float]]] = {
    "V": {"v volt volts vdc": (1, 0), "mv millivolt millivolts": (1e-3, 0), "uv": (1e-6, 0)},
    "A": {"a amp amps ampere amperes adc": (1, 0), "ma milliamp milliamps": (1e-3, 0)},
    "degC": {
        "c degc degreec degreesc celsius degcelsius gradc": (1, 0),
        "k kelvin": (1, -273.15),
        "f degf fahrenheit": (5 / 9, -160 / 9),
    },
    "%": {"% percent pct": (0.01, 0), "fraction pu 1": (1, 0)},
    "W": {"w watt watts": (1, 0), "kw": (1e3, 0)},
    "Ah": {"ah": (1, 0), "mah": (1e-3, 0)},
    "kWh": {"kwh": (1, 0), "wh": (1e-3, 0)},
}
_EXAMPLES = {"V": "V or mV", "A": "A or mA", "degC": "degC, K or degF", "%": "% or fraction"}
_EXAMPLES |= {"W": "W or kW", "Ah": "Ah or mAh", "kWh": "Wh or kWh"}


def conversion(unit: str | None, kind: str, place: str, key: str) -> tuple[float, float]:
    """Return (factor, offset) from `unit` to the unit that `kind` names, or for "%" to a fraction."""
    word = (unit or "").translate({0xB5: "u", 0x3BC: "u", 0x2103: "c", 0x2109: "f"}).lower()
    # The degree sign comes in many code pages, and is often mangled on the way.
    word = re.sub(r"[^a-z0-9%]" if kind == "degC" else r"[\s\[\]()]", "", word)
    for spellings, factor_and_offset in _SPELLINGS[kind].items():
        if word in spellings.split():
            return factor_and_offset
    problem = f"the unit {quoted(unit)} is not one for this quantity" if unit else "there is no unit"
    raise InputError(f"{place}: {problem}; set {key}.unit to {_EXAMPLES[kind]}")
