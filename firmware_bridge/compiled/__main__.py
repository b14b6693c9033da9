"""`python -m firmware_bridge.compiled` compiles whatever is not yet, in a checkout or an installation."""

from firmware_bridge.compiled import status
from firmware_bridge.compiled.build import build
from firmware_bridge.compiled.units import units

if __name__ == "__main__":
    build(units().values())
    print(status())
