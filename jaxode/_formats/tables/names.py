"""What the columns of a table are called, and what they mean."""

import dataclasses
import difflib
import re
from collections.abc import Mapping, Sequence

Columns = Mapping[str, str] | Sequence[str | None] | None

# Each reserved column, with the names that stand in for it where it is absent. Most of those are Monolix's.
RESERVED: dict[str, tuple[str, ...]] = {
    "ID": ("SUBJECT", "SUBJ", "SUBJID", "SUBJECT_ID", "USUBJID"),
    "TIME": (),
    "DV": ("Y", "OBSERVATION", "OBS", "CONC"),
    "AMT": ("AMOUNT",),
    "EVID": ("EVENT_ID",),
    "MDV": ("IGNORED_OBSERVATION",),
    "CMT": ("ADM", "ADMID", "ADMINISTRATION_ID"),
    "RATE": ("INFUSION_RATE",),
    "TINF": ("DUR", "INFUSION_DURATION"),
    "ADDL": ("ADDITIONAL_DOSES",),
    "II": ("INTERDOSE_INTERVAL",),
    "SS": ("STEADY_STATE",),
    "DVID": ("YTYPE", "OBSID", "OBSERVATION_ID"),
    "CENS": ("CENSORING",),
    "LIMIT": (),
    "DATE": ("DAT1", "DAT2", "DAT3"),
}
_INVISIBLE = r"[\u200b-\u200d\u2060\ufeff]"
_KNOWN = {*RESERVED, *(alias for aliases in RESERVED.values() for alias in aliases)}
_IN_NONMEM = {*RESERVED, *RESERVED["DATE"]} - {"TINF", "DVID", "CENS", "LIMIT"}
_DROP = {"DROP", "SKIP"}


def _of_synonyms(names: list[str]) -> str | None:
    """What a pair like `CONC=DV` or `AGE=DROP` in NONMEM's `$INPUT` stands for."""
    if _DROP.intersection(names):
        # NONMEM drops a date only after it has worked out the times from it.
        return next((name for name in names if name in ("DATE", *RESERVED["DATE"])), "DROP")
    for reserved in (_IN_NONMEM, RESERVED, _KNOWN):
        found = {name for name in names if name in reserved}
        if len(found) == 1:
            return found.pop()
    return None


def plain(name: object) -> str:
    """A name without case, stray blanks, a unit in brackets or a synonym."""
    text = re.sub(_INVISIBLE, "", str(name)).strip().strip("\"'").strip()
    if text.count("=") == 1:
        meaning = _of_synonyms([plain(side) for side in text.split("=")])
        if meaning:
            return meaning
    text = re.sub(r"[\s-]+", "_", text).upper()
    without_unit = re.sub(r"_?[(\[].*[)\]]$", "", text)
    return without_unit if without_unit in _KNOWN else text


def header_names(cells: Sequence[object], formal: bool = False) -> list[str]:
    """The names in a header, whose first may carry the mark that makes NONMEM skip the line."""
    names = [" ".join(re.sub(_INVISIBLE, "", str(cell)).split()) for cell in cells]
    if names:
        unmarked = re.sub(r"^[#@]\s*" if formal else r"^(?:[#@]\s*|C(?=ID$))", "", names[0])
        if unmarked:
            names[0] = unmarked
    return names


def renamed(names: list[str], columns: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """The names after renaming, and those of `columns` that were not found. Each pair may be in either order."""
    found = [plain(name) for name in names]
    pairs = []
    for old, new in columns.items():
        # A pair is backwards if only its second name is in the table, or if both are and only its first is reserved.
        only_old_is_reserved = plain(old) in RESERVED and plain(new) not in RESERVED
        backwards = plain(new) in found and (plain(old) not in found or only_old_is_reserved)
        swapped = any(plain(other) == plain(new) for other in columns)
        if backwards and not swapped:
            pairs.append((new, old))
        else:
            pairs.append((old, new))
    result, absent = list(names), []
    for _, new in pairs:  # a column that had the new name gives way
        result = ["" if plain(new) == name else kept for name, kept in zip(found, result, strict=True)]
    for old, new in pairs:
        if plain(old) not in found:
            absent.append(old)
        result = [new if plain(old) == name else kept for name, kept in zip(found, result, strict=True)]
    return result, absent


@dataclasses.dataclass(frozen=True)
class Heading:
    """What is known of a table's columns before it is read."""

    listed: list[str] | None = None  # all their names, in place of a header
    renames: Mapping[str, str] = dataclasses.field(default_factory=dict)
    known: frozenset[str] = frozenset(_KNOWN)  # names by which a header is recognised
    # Whether names and cells are identifiers, as in PEtab: case matters, none of NONMEM's words has a meaning of its
    # own, and rows may stop short.
    formal: bool = False

    @classmethod
    def of(cls, columns: Columns) -> "Heading":
        if columns is None or isinstance(columns, Mapping):
            return cls(renames=columns or {})
        if isinstance(columns, str):
            columns = columns.replace(",", " ").split()
        return cls([str(name or "") for name in columns])

    def score(self, cells: Sequence[object]) -> int:
        """How many known columns these cells would name."""
        names, _ = renamed(header_names(cells), self.renames)
        return len({plain(name) for name in names} & self.known)


def roles(names: Sequence[str]) -> dict[str, str]:
    """For each reserved column that is present, its name in the table."""
    by_plain = {plain(name): name for name in names}
    found = {
        role: [by_plain[each] for each in (role, *aliases) if each in by_plain] for role, aliases in RESERVED.items()
    }
    return {role: candidates[0] for role, candidates in found.items() if candidates}


def missing_column(source: str, role: str, names: Sequence[str]) -> ValueError:
    close = difflib.get_close_matches(role, [name.upper() for name in names if plain(name) not in _KNOWN], 1)
    example = next((name for name in names if close and name.upper() == close[0]), "its name")
    design = " For a design without observations, add an empty DV column." if role == "DV" else ""
    return ValueError(
        f"{source} has no {role} column. Its columns: {', '.join(names[:40]) or 'none'}. Name the one to use with "
        f"`columns={{{example!r}: {role!r}}}`, or if there is no header, list them all with `columns=[...]`.{design}"
    )
