"""Pyramids, series, rates and lifelines, drawn with Matplotlib (the extra `plot`)."""

from ibmpop.plot._curves import rates, series
from ibmpop.plot._lexis import lifelines
from ibmpop.plot._pyramids import animate_pyramid, pyramid

__all__ = ["animate_pyramid", "lifelines", "pyramid", "rates", "series"]
