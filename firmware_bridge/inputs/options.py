"""Options that the commands which read users' tables share."""

import math
from typing import get_args

import click

from firmware_bridge.inputs.sign import Positive
from firmware_bridge.inputs.text import quoted


class _Fraction(click.ParamType):  # type: ignore[type-arg]  # generic only in newer clicks
    name = "fraction"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = str(value).strip()
        try:
            number = float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
        except ValueError:
            number = math.nan
        if not 0 <= number <= 1:
            self.fail(f"{quoted(text)} is not from 0 to 1; write it like 0.8 or 80%", param, ctx)
        return number


FRACTION = _Fraction()

column_option = click.option(
    "--column",
    metavar="NAME",
    help="Which column of the demand to use. Default: the one measured at the battery. "
    'If the file names no unit, add it: "Shunt (kW)".',
)
positive_option = click.option(
    "--positive",
    type=click.Choice(get_args(Positive)),
    help="What a positive number means in the file. Default: what the file shows, or else discharge.",
)
