"""What a control stream asks for: $ESTIMATION, $COVARIANCE, $SIMULATION and $TABLE."""

import re
from pathlib import PureWindowsPath
from typing import NamedTuple

from .control import Line, Option, Record, Stream, full_name

# Options that steer only NONMEM's own search, its sampling or its printing.
ESTIMATION_FLAGS = """ABORT NOABORT NOHABORT POSTHOC NOPOSTHOC SLOW NOSLOW FAST NUMERICAL NONUMERICAL REPEAT NOREPEAT
    REPEAT1 NOREPEAT1 REPEAT2 NOREPEAT2 SORT NOSORT NOCENTERING NOETABARCHECK ETABARCHECK NOSTIELTJES THETABOUNDTEST
    NOTHETABOUNDTEST OMEGABOUNDTEST NOOMEGABOUNDTEST SIGMABOUNDTEST NOSIGMABOUNDTEST TBT NOTBT OBT NOOBT SBT NOSBT
    NOFO"""
ESTIMATION_VALUED = """SIGDIGITS NSIGDIGITS SIGL SIGLO PRINT MSFO FILE FORMAT DELIM ORDER NOTITLE NOLABEL NOSUB ATOL
    ATOLC CTYPE CITER CNSAMP CINTERVAL CALPHA AUTO MCETA MAPITER MAPITERS MAPINTER MAPCOV RANMETHOD DF IACCEPT IACCEPTL
    ISCALE_MIN ISCALE_MAX ISAMPEND ISAMPLE_M1 ISAMPLE_M1A ISAMPLE_M1B ISAMPLE_M2 ISAMPLE_M3 IKAPPA STDOBJ GRD GRDQ MUM
    CONSTRAIN NOCOV OPTMAP ETADER NUMDER ETASTYPE ETATYPE PHITYPE SADDLE_RESET SADDLE_HESS DERCONT PARAFILE PARAFPRINT
    FPARAFILE CLOCKSEED NONINFETA KNUTHSUMOFF MASSRESET ETASAMPLES LEVWT EVALSHRINK"""
_ESTIMATION_SWITCHES = ("INTERACTION", "NOINTERACTION", "LAPLACIAN", "LAPLACE", "NOLAPLACIAN", "NOLAPLACE", "OMITTED")
_ESTIMATION_SWITCHES += ("LIKELIHOOD", "-2LOGLIKELIHOOD", "-2LLIKELIHOOD", "PREDICTION")
_ESTIMATION_NUMBERS = (
    "METHOD",
    "MAXEVALS",
    "NITER",
    "NSAMPLE",
    "NBURN",
    "ISAMPLE",
    "EONLY",
    "SEED",
    "NOPRIOR",
    "FNLETA",
)
# These change the objective unless they are zero.
_ONLY_ZERO = ("LNTWOPI", "OLNTWOPI", "PRIORC", "WISHTYPE", "BOOTDATA", "TTDF", "TPU", "SELECT", "THIN")
_FOR_BAYES = ("OLKJDF", "SLKJDF", "OVARF", "SVARF")
_METHODS = {"0": "FO", "ZERO": "FO", "1": "COND", "CONDITIONAL": "COND", "ITS": "ITS", "IMP": "IMP", "IMPMAP": "IMP"}
_METHODS |= {"DIRECT": "IMP", "SAEM": "SAEM"}
_COVARIANCE_FLAGS = "UNCONDITIONAL CONDITIONAL COMPRESS SLOW NOSLOW FAST SPECIAL OMITTED NOFCOV RESUME"
_COVARIANCE_VALUED = """MATRIX PRINT SIGL SIGLO TOL ATOL FILE FORMAT PARAFILE PARAFPRINT RANMETHOD PRECOND PRECONDS
    PFCOND PRETYPE FPOSDEF POSDEF CHOLROFF KNUTHSUMOFF THBND SIRPRINT"""
_TABLE_FLAGS = """PRINT NOPRINT NOHEADER ONEHEADER ONEHEADERALL ONEHEADERPERFILE NOTITLE NOLABEL FIRSTONLY
    FIRSTRECORDONLY FIRSTRECONLY LASTONLY FIRSTLASTONLY NOFORWARD FORWARD APPEND NOAPPEND CONDITIONAL UNCONDITIONAL
    OMITTED WRESCHOL"""
_TABLE_VALUED = """FILE FORMAT IDFORMAT LFORMAT RFORMAT ESAMPLE SEED CLOCKSEED RANMETHOD NOSUB PARAFILE VARCALC
    FIXEDETAS NPDTYPE INTERPTYPE"""
_MOST_SUBPROBLEMS = 10_000


class Step(NamedTuple):
    """One $ESTIMATION, in NONMEM's terms."""

    method: str  # FO, COND, ITS, IMP or SAEM
    laplace: bool
    interaction: bool
    searches: bool
    samples: int | None
    seed: int
    with_prior: bool
    flag: int | None  # F_FLAG of all records
    posthoc: bool
    line: Line


class Simulation(NamedTuple):
    seed: int
    subproblems: int
    only: bool  # whether nothing is estimated from it
    normal_sources: frozenset[int]
    draws_dv: bool
    line: Line


class TableRequest(NamedTuple):
    file: str  # without a folder; empty for a table that NONMEM only prints
    columns: list[tuple[str, str, Line]]  # the heading of each, and what it shows
    flags: frozenset[str]
    separator: str
    number_format: str  # Python's
    sort_by: list[str]
    exclude_by: list[str]
    line: Line


def _method(option: Option) -> str:
    word = (option.value or "").upper()
    name = full_name(word, _METHODS)
    if name is None:
        option.line.refuse(
            f"jaxode does not run METHOD={word}. Use COND, IMP or SAEM; priors then give the posterior mode."
        )
    return _METHODS[name]


def _step(given: dict[str, Option], line: Line) -> Step:
    def value(name: str, default: float) -> float:
        return given[name].number() if name in given else default

    def switch(name: str, default: bool) -> bool:
        return not given[name].name.startswith("NO") if name in given else default

    for name in _ONLY_ZERO:
        if value(name, 0):
            given[name].line.refuse(f"jaxode does not run {name}, which changes the objective. Remove it.")
    if value("FNLETA", 1) == 2:
        given["FNLETA"].line.refuse("jaxode does not take the ETAs as given. Remove FNLETA=2.")
    method = _method(given["METHOD"]) if "METHOD" in given else "FO"
    laplace, is_classical = switch("LAP", False), method in ("FO", "COND")
    interaction = switch("INT", not is_classical)
    if method == "FO" and laplace:
        method = "COND"
    if method == "FO" and interaction:
        line.refuse("jaxode has no first-order method with INTERACTION. Add METHOD=1, or remove INTERACTION.")
    iterations = value("NITER", value("NSAMPLE", 1)) + (value("NBURN", 1) if method == "SAEM" else 0)
    searches = (
        value("MAXEVALS", 1) != 0 if is_classical else iterations > 0 and (method == "ITS" or not value("EONLY", 0))
    )
    kind = given["KIND"].name[0] if "KIND" in given else "P"
    return Step(
        method=method,
        laplace=laplace,
        interaction=interaction,
        searches=searches,
        samples=given["ISAMPLE"].count(10**6) if value("ISAMPLE", 0) >= 50 else None,  # fewer are SAEM's chains
        seed=int(abs(value("SEED", 0)) % 2**31),
        with_prior=not value("NOPRIOR", 0),
        flag={"L": 1, "-": 2}.get(kind),
        posthoc=switch("POS", method != "FO"),
        line=line,
    )


def steps_of(stream: Stream) -> list[Step]:
    """An option holds for later steps too, until one changes it."""
    refused: dict[str, str] = dict.fromkeys(
        ("CENTERING", "STIELTJES", "ZERO", "GRID", "PREDFLAG"), "Remove it, and use METHOD=1 or IMP."
    )
    flags = [*_ESTIMATION_SWITCHES, *ESTIMATION_FLAGS.split()]
    valued = [*_ESTIMATION_NUMBERS, *ESTIMATION_VALUED.split(), *_ONLY_ZERO, *_FOR_BAYES]
    steps, given = [], {}
    for record in stream.all("ESTIMATION"):
        for option in record.options(flags, valued, refused):
            if option.name in _ESTIMATION_SWITCHES and option.value is not None:
                option.line.refuse(f"{option.name} takes no value. Write it alone, or leave it out.")
            key = option.name
            if key in (*_ESTIMATION_SWITCHES[:6], "POSTHOC", "NOPOSTHOC"):
                key = key.removeprefix("NO")[:3]
            elif key in _ESTIMATION_SWITCHES[7:]:
                key = "KIND"
            given[key] = option
        if not given.pop("OMITTED", None):
            steps.append(_step(given, record.line))
    if len({step.flag for step in steps}) > 1:
        steps[-1].line.refuse("The steps disagree on whether Y is a likelihood. Use F_FLAG, or one of them throughout.")
    return steps


def covariance_of(stream: Stream) -> str | None:
    """The value of MATRIX, an empty text for the default, or None for no standard errors."""
    record = stream.joined("COVARIANCE")
    if record is None:
        return None
    refused: dict[str, str] = dict.fromkeys(
        ("SIRSAMPLE", "SIRNITER", "SIRCENTER"), 'Remove it, and use `Fit.sample_estimates(method="sir")`.'
    )
    options = {
        option.name: option for option in record.options(_COVARIANCE_FLAGS.split(), _COVARIANCE_VALUED.split(), refused)
    }
    if "OMITTED" in options:
        return None
    matrix = (options["MATRIX"].value or "").upper() if "MATRIX" in options else ""
    if matrix not in ("", "R", "S", "RSR"):
        record.line.refuse(f"MATRIX is R or S, not {matrix}.")
    return matrix


def simulation_of(stream: Stream) -> Simulation | None:
    record = stream.joined("SIMULATION")
    if record is None:
        return None
    words = record.words()
    # A source that follows a flag looks like that flag's value.
    sources = [word.value.upper() for word in words if word.value and word.value.startswith("(")]
    words = [word._replace(value=None) if (word.value or "").startswith("(") else word for word in words if word.name]
    flags = (
        "ONLYSIMULATION",
        "PREDICTION",
        "NOPREDICTION",
        "REQUESTFIRST",
        "REQUESTSECOND",
        "OMITTED",
        "REWIND",
        "NOREWIND",
    )
    valued = (
        "SUBPROBLEMS",
        "SUBPROBS",
        "NSUBPROBLEMS",
        "NSUBPROBS",
        "NSUBS",
        "TRUE",
        "CLOCKSEED",
        "RANMETHOD",
        "PARAFILE",
    )
    refused: dict[str, str] = dict.fromkeys(
        ("BOOTSTRAP", "STRAT", "STRATF", "REPLACE", "NOREPLACE"), "Use `Fit.bootstrap`."
    )
    options = {
        x.name: x for x in record.options((*flags, "SUPRESET", "NOSUPRESET"), (*valued, "SOURCE_EPS"), refused, words)
    }
    if "OMITTED" in options:
        return None
    seed = re.match(r"\(\s*(-?[0-9]{1,10})", sources[0]) if sources else None
    if not seed or any("NONP" in source for source in sources):
        record.line.refuse("$SIMULATION needs a seed, as in (12345), and sources that are NORMAL or UNIFORM.")
    if "TRUE" in options and not "INITIAL".startswith((options["TRUE"].value or "").upper()):
        record.line.refuse("jaxode simulates at the model's own values. Remove TRUE, and give `estimates`.")
    count = max([option.count(_MOST_SUBPROBLEMS) for name, option in options.items() if "SUB" in name] + [1])
    only = "ONLYSIMULATION" in options or not stream.all("ESTIMATION")
    if count > 1 and not only:
        record.line.refuse("jaxode fits one simulated data set in a run. For many, loop over `simulate` and `fit`.")
    normal = frozenset(i for i, source in enumerate(sources, start=1) if "UNI" not in source)
    return Simulation(abs(int(seed[1])), count, only, normal, "NOPREDICTION" in options, record.line)


def _number_format(option: Option | None) -> tuple[str, str]:
    """The separator, and Python's format for one of Fortran's such as s1PE11.4."""
    text = "S1PE11.4" if option is None else (option.value or "").upper()
    match = re.fullmatch(r"([ST,QC]?)(?:1P)?([EFG])([0-9]{1,2})\.([0-9]{1,2})(?:E[0-9]|[A-Z])?(?::[0-9]+)?", text)
    if not match:
        assert option is not None
        option.line.refuse(f"jaxode cannot write FORMAT={option.value}. Write it like s1PE11.4 or ,F12.5.")
    separator = {"T": "\t", ",": ",", "Q": ",", "C": ","}.get(match[1], " ")
    return separator, f"{match[3].lstrip('0')}.{match[4]}{match[2].replace('G', 'E')}"


def _eta_columns(word: Option, etas: int) -> list[str]:
    text = re.sub(r"[\s()]", "", (word.value or "").upper()).replace("LAST", str(etas))
    numbers = []
    for part in text.split(","):
        match = re.fullmatch(r"([0-9]{1,3})(?:(?::|TO)([0-9]{1,3})(?:BY([1-9][0-9]?))?)?", part)
        if not match:
            word.line.refuse("Write ETAS like ETAS(1:LAST) or ETAS(1,3).")
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))
    return [f"ETA{number}" for number in numbers]


def _table(record: Record, etas: int, is_column: frozenset[str]) -> TableRequest:
    flags, valued = _TABLE_FLAGS.split(), _TABLE_VALUED.split()
    columns, words = [], []
    keys: dict[str, list[str]] = {"BY": [], "EXCLUDE_BY": []}
    listing = None  # the one of `keys` to which further names belong
    for word in record.words():
        follows_option = bool(words) and words[-1].value is None and full_name(words[-1].name, valued)
        if (word.name not in is_column and full_name(word.name, [*flags, *valued])) or follows_option:
            words.append(word)
            listing = None
        elif word.name in keys:
            listing = keys[word.name]
            listing += [word.value.upper()] if word.value else []
        elif listing is not None:
            listing.append(word.name)
        elif word.name == "ETAS":
            columns += [(name, name, word.line) for name in _eta_columns(word, etas)]
        elif (word.value or "").startswith("("):
            text = re.sub(r"\s", "", f"{word.name}{word.value}".upper())
            columns.append((re.sub(r"^ETA\(([0-9]+)\)$", r"ETA\1", text), text, word.line))
        else:
            names = [name.upper() for name in (word.name, word.value) if name]
            shown = next((name for name in names if name in is_column), names[-1])
            columns.append((next((name for name in names if name != shown), shown), shown, word.line))
    options = {option.name: option for option in record.options(flags, valued, {}, words)}
    file = PureWindowsPath(options["FILE"].value or "").name if "FILE" in options else ""
    separator, number_format = _number_format(options.get("FORMAT"))
    return TableRequest(
        file, columns, frozenset(options), separator, number_format, keys["BY"], keys["EXCLUDE_BY"], record.line
    )


def tables_of(stream: Stream, etas: int, is_column: frozenset[str]) -> list[TableRequest]:
    """`is_column` are the names that mean a column even if they abbreviate an option."""
    tables = [_table(record, etas, is_column) for record in stream.all("TABLE")]
    return [table for table in tables if "OMITTED" not in table.flags]
