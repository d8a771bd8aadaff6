"""Cells that a spreadsheet is to show as they are."""

import re
from collections.abc import Hashable


def as_text(value: Hashable) -> Hashable:
    """Text that a spreadsheet would run as a formula, or turn into a number or a date, gets a leading apostrophe."""
    risky = r"\s*[=+\-@]|[\t\r]|\s*\d[\d\s.,:/eE+-]*$"
    if isinstance(value, str) and re.match(risky, value):
        return f"'{value}"
    return value
