"""Sizes far above real use, past which input is refused before it can exhaust memory."""

FILE_BYTES = 1 << 30
ROWS = 5_000_000
COLUMNS = 2_000
CELLS = 100_000_000
DOSES = 5_000_000  # after ADDL is expanded
STATES = 100_000
SBML_BYTES = 200_000_000
SBML_ELEMENTS = 2_000_000  # with its submodels written out
XML_DEPTH = 1_000
NESTING = 150  # of a formula, with the rules and functions that it uses
FORMULA_PARTS = 2_000_000
CONTROL_BYTES = 2_000_000  # of a NONMEM control stream
CONTROL_PARAMETERS = 500  # its THETAs, its ETAs, its EPSs, or its compartments
CONTROL_NESTING = 50  # of its IF and DO WHILE blocks
CONTROL_ELEMENTS = 1_000  # of an array that it declares
CONTROL_PARTS = 200_000  # of its code, with short loops written out
CONTROL_ITERATIONS = 10_000  # of one of its loops, after which the results are NaN


def require(what: str, size: float, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"Too many {what}: {size:,.0f}, where jaxode's limit is {limit:,}. {remedy}")
