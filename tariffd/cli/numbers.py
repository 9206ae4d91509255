"""Numeric options of the analysis commands."""

import math
from typing import Any

import click


class Between(click.FloatRange):
    """A range that also refuses ``nan``, which no comparison would catch."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value!r} is not a number", param, ctx)
        return number


seed_option = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of random draws."
)
