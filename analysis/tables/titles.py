"""Parses column titles into a name and a unit, and matches them to roles such as the height."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from jjswitch.analysis.options import Options
from jjswitch.records.errors import InputError
from jjswitch.records.units import parse_quantity

from .messages import describe_columns, quote_text

_EXPORT_COLUMNS = {"stage", "height", "pulses", "switches", "used", "point"}
_TIME_UNIT = r"[numµμ]?s|secs?|seconds?|min|minutes?|h|hours?"
UNIT = rf"(?i:[pnumµμ]?[AV]|(?:nano|micro|milli)?(?:volt|ampere)s?|amps|a\.u\.|{_TIME_UNIT})"
_TITLE_FORMATS = (
    re.compile(r"(.*?)[(\[{\uff08](?:in )?([^()\[\]{}]*)[)\]}\uff09]"),
    re.compile(rf"(.+?)(?:[ _]in[ _]|[ _/,.-])({UNIT}|%)"),
)
PERCENT = re.compile(r"(?i)%|per ?cent|pct")
_NUMBER_OF = "(n|nr|num|number|total|no(?=of))?(of)?"  # "no switch" counts the opposite
_SWITCH = "(switch(es|ed|ings?)?|sw|escapes?)"
_FRACTION = "(prob(abilit(y|ies))?|frac(tion)?|percent(age)?|pct|%)"
_EDGE = "(current|voltage|[iv])?(bins?)?(edges?)?({})(bin)?(edges?)?"
_LOWER_EDGE = _EDGE.format("left|low(er)?|lo|from|start|min") + "|(bin)?edges?"
_UPPER_EDGE = _EDGE.format("right|high|upper|hi|to|end|stop|max")
_HEIGHTS = (
    "(pulse|current|voltage|bias)?(height|amplitude|ampl?)s?",
    "(pulse|bias|applied|set)?(current|voltage|bias|level)s?|[ivu](b|p|bias|pulse|set)?",
    "x|dose|stimulus",
)
_SWITCHES = (
    f"{_NUMBER_OF}(switch(es|ed|ings?)?|sw|escapes)(events|counts?|counted)?",
    f"k|{_NUMBER_OF}(counts?|events|hits|successes)|outcomes?|results?|responses?",
    "y",
)
_SWITCHING_HEIGHT = f"({_SWITCH}|critical)(current|voltage|height|bias)s?|[iv]({_SWITCH}|c|s)"
# Patterns for a name's letters and digits in lower case, the most specific first.
# "trial" and "shot" are absent because in the singular they number the rows.
_ROLE_PATTERNS = {
    "height": _HEIGHTS,
    "pulses": (
        f"{_NUMBER_OF}(pulses|trials|shots|attempts|tries)(fired|sent|total)?"
        "|(pulse|trial|shot)counts?|n(pulse|trial|shot)",
        f"n|np|n?total|ntot|{_NUMBER_OF}(repetitions|repeats|reps)",
    ),
    "switches": _SWITCHES,
    "non-switches": (
        f"{_NUMBER_OF}((did)?not?|non|un){_SWITCH}(events|counts?)?"
        f"|{_NUMBER_OF}(stay(s|ed)|surviv(ed|als|ors)|failures|misses)",
    ),
    "probability": (
        f"p(of)?{_SWITCH}{_FRACTION}?|{_SWITCH}?{_FRACTION}+|{_FRACTION}(of)?{_SWITCH}|{_SWITCH}(p|ratio)",
        "ps?%?",
    ),
    "averages": (f"{_NUMBER_OF}(averages|avgs?|samples|measurements)",),
    "outcome": ("switch(ed)?|outcome|result|response|success|state|y",),
    "frequency": ("count|weights?|freq(uency)?|occurrences|multiplicity", "counts|number"),
    "time": ("(elapsed|unix)?time(stamp)?|t|seconds|secs?|elapsed",),
    "switching height": (_SWITCHING_HEIGHT,),
    "ramp height": (
        _SWITCHING_HEIGHT,
        "(current|voltage|[iv])?bins?(cent(re|er)s?|mid(dle)?)?|cent(re|er)s?",
        *_HEIGHTS,
        _LOWER_EDGE,
        _UPPER_EDGE,
        f"{_SWITCH}times?|t{_SWITCH}",
    ),
    "ramp switches": (
        *_SWITCHES,
        f"n|number|freq(uency)?|occurrences|.*hist(ogram)?|{_NUMBER_OF}ramps",
    ),
    "density": ("(prob(ability)?)?(density|pdf)|dp/di",),
    "lower edge": (_LOWER_EDGE,),
    "upper edge": (_UPPER_EDGE,),
}
# A role's name may have a prefix, as in "awg_amplitude_set", unless the prefix matches this.
_OTHER_QUANTITIES = re.compile(
    r"(?i)gate|flux|coil|magnet|field|heater|offset|retrap|hold|dark|false|miss|err|std|sigma"
    r"|max|min|mean|avg|cum|switching|critical|\b(no|not|non|d|delta)\b"
)
_UNIT_SYMBOLS = {"nano": "n", "micro": "u", "milli": "m", "volt": "V", "amp": "A", "sec": "s"}
# A setting in a title, as in "Isw, T = 200 mK (uA)".
_SETTING = re.compile(
    r"((?<![^\W_])(?P<name>[^\W\d_]+(?= ?=)|[TB]|at)[ _=]*)?"
    r"(?P<number>((?<![^\W_])[-+])?\d{1,9}([.,p]\d+)?)[ _]?"
    r"((?P<prefix>[pnuµμmkMG]?)(?P<base>A/s|K|T|Hz|A|V|W|s|dBm|Oe|G)(?![^\W_])|(?=\D*$))"
)
_SETTING_NAMES = {"K": "T", "T": "B", "A/s": "rate", "Hz": "frequency"}
_SIGN = re.compile(r"(?i)(?P<plus>\+|pos(itive)?|plus)|^-|[-−](?![^\W_])|neg(ative)?|minus")


class CurveTitles(NamedTuple):
    """The columns of a wide table, which has one column for each curve."""

    name: str
    """The title of the coordinate that distinguishes the columns."""
    labels: dict[int, str]
    """The coordinate's value, by column index."""
    stem: str
    """The part that all the titles have in common."""


def find_curve_titles(titles: Sequence[str]) -> CurveTitles | None:
    """Return the columns whose titles differ only in a setting, a number or a sign."""
    families: dict[tuple[str, str], dict[int, re.Match[str]]] = defaultdict(dict)
    for index, title in enumerate(titles):
        for match in filter(None, (_SETTING.search(title[:200]), _SIGN.search(title))):
            stem = f"{title[: match.start()].rstrip(' _,@')} {title[match.end() :].lstrip(' _/')}"
            stem, base = re.sub(r"[(\[] ?[)\]]", "", stem).strip(), match.groupdict().get("base")
            is_sign = match.re is _SIGN
            if (
                base
                or find_columns_by_role([stem], "switching height")
                or (is_sign and find_signal_columns([stem], "A"))
            ):
                families[stem, "polarity" if is_sign else base or ""][index] = match
    keys = [key for key, family in families.items() if len(family) > 1]
    keys = [
        keys[i] for i in find_columns_by_role([stem for stem, _ in keys], "switching height")
    ] or keys
    if len(keys) != 1:
        return None
    (stem, base), family = keys[0], families[keys[0]]
    if base == "polarity":
        name, labels = base, {i: "+1" if match["plus"] else "-1" for i, match in family.items()}
    elif not base or any(re.search(r"\d_\d+K", titles[i]) for i in family):  # 1_5K may be 1.5 K
        name, labels = "column", {i: titles[i] for i in family}
    else:
        first, labels = family[min(family)], {}
        word = first["name"] if first["name"] not in (None, "at") else _SETTING_NAMES.get(base)
        name = f"{word or 'setting'} ({first['prefix']}{base})"
        for index, match in family.items():
            value = f"{re.sub('[,p]', '.', match['number'])} {match['prefix']}{base}"
            ratio = parse_quantity(value, base) / parse_quantity(f"1 {first['prefix']}{base}", base)
            labels[index] = f"{ratio:.11e}"
    return CurveTitles(name, labels, stem) if len(set(labels.values())) == len(labels) else None


def find_signal_columns(titles: Sequence[str], base: str) -> list[int]:
    """Return the columns that may hold the junction's current (`base` "A") or voltage ("V")."""
    names = "i|.*current" if base == "A" else "[uv]|.*voltage"
    candidates = [
        title
        if (normalize_unit(unit).endswith(base) if unit else re.fullmatch(names, name))
        and not _OTHER_QUANTITIES.search(title)
        and name != "vg"
        else ""
        for title, (name, unit) in zip(titles, map(parse_title, titles), strict=True)
    ]
    return find_columns_by_role(candidates, "height") or [
        index for index, title in enumerate(candidates) if title
    ]


def normalize_unit(unit: str) -> str:
    """Return the symbol: "mV" for "millivolts" or "MV". Other units are returned unchanged."""
    unit = unit.replace("Âµ", "µ")
    if re.fullmatch("[PNUM][AV]", unit):
        return unit[0].lower() + unit[1]
    match = re.fullmatch(r"(nano|micro|milli|[pnuµμm])?[ -]?(volt|amp|sec)(ere|ond)?s?", unit, re.I)
    return (
        "".join(
            _UNIT_SYMBOLS.get(unit_part.lower(), unit_part) for unit_part in match.groups("")[:2]
        )
        if match
        else unit
    )


def parse_title(title: str) -> tuple[str, str]:
    """Split "I (nA)" or "current_nA" into a name, normalized for comparison, and a unit."""
    name, unit = _split_unit(title)
    return re.sub(r"[^\w%/]|_", "", name).casefold(), unit


def append_unit(title: str, unit: str) -> str:
    """Return the title with the unit, unless it has its own."""
    return f"{title} ({unit})" if title and unit and not parse_title(title)[1] else title


def count_roles(titles: Sequence[str], options: Options) -> int:
    """Return how many of the roles height, pulses and switches the titles name."""
    roles = [("height",), ("pulses", "non-switches"), ("switches", "probability")]
    if options.ramp:
        roles = [("height", "ramp height"), ("switches", "ramp switches")]
    flagged_roles = {
        role for role, name in options.column_flags.items() if find_columns_by_title(titles, name)
    }
    role_count = sum(
        any(
            role in flagged_roles
            or find_columns_by_role(titles, role)
            or find_columns_by_last_word(titles, role)
            for role in equivalent_roles
        )
        for equivalent_roles in roles
    )
    return role_count + (role_count < 2 and find_curve_titles(titles) is not None)


def find_columns_by_title(titles: Sequence[str], name: str) -> list[int]:
    """Return the columns titled `name`. Case, then the unit, are ignored if nothing matches."""
    parsed_name = parse_title(name)
    return (
        [i for i, title in enumerate(titles) if title == name]
        or [i for i, title in enumerate(titles) if title.casefold() == name.casefold()]
        or [
            i
            for i, column_title in enumerate(titles)
            if column_title and parsed_name == (parse_title(column_title)[0], "")
        ]
    )


def find_columns_by_role(titles: Sequence[str], role: str) -> list[int]:
    """Return the indices of the titles with the best `rank_title` for `role`."""
    ranks = {
        i: rank
        for i, column_title in enumerate(titles)
        if (rank := rank_title(column_title, role)) is not None
    }
    best_rank = min(ranks.values(), default=None)
    return [i for i, rank in ranks.items() if rank == best_rank]


def find_columns_by_last_word(titles: Sequence[str], role: str) -> list[int]:
    """Like `find_columns_by_role`, for the last word of each title."""
    return find_columns_by_role([_get_last_word(title) for title in titles], role)


@lru_cache(maxsize=4096)
def rank_title(title: str, role: str) -> int | None:
    """Return the index of the first pattern of `role` that matches `title`, or None."""
    name, unit = parse_title(title)
    # The unit can contradict the name, as in "T (mK)" or "switches (%)".
    if role == "time":
        is_unit_compatible = bool(re.fullmatch(_TIME_UNIT, unit, re.I)) if unit else title != "T"
    elif role == "probability":
        is_unit_compatible = not re.search(rf"(?i)hz|/s|dB|bar|torr|^[num]?(W|Pa)$|^{UNIT}$", unit)
        count_pattern = "|".join([*_SWITCHES, f"{_SWITCH}rate"])
        if title.casefold() == "p_s" or (
            PERCENT.search(unit) and re.fullmatch(count_pattern, name)
        ):
            return 0
    else:
        is_count = not role.endswith(("height", "edge"))
        is_unit_compatible = not (is_count and re.search(rf"(?i)%|percent|hz|/s|^{UNIT}$", unit))
    patterns = _ROLE_PATTERNS[role] if is_unit_compatible else ()
    return next((i for i, pattern in enumerate(patterns) if re.fullmatch(pattern, name)), None)


def _split_unit(title: str) -> tuple[str, str]:
    # Excel shows a UTF-8 "µ" as "Âµ", and saves it so.
    title = title.strip().replace("Âµ", "µ")
    if len(title) < 200:  # a longer one is prose, and slow to match
        for title_format in _TITLE_FORMATS:
            if match := title_format.fullmatch(title):
                return match[1], match[2].strip()
    return title, ""


@lru_cache(maxsize=1024)
def _get_last_word(title: str) -> str:
    """Return "amplitude (V)" for "awg_amplitude_set (V)", or "" if that would mislead."""
    name, unit = _split_unit(title)
    words = re.findall(r"[^\W_]+", name.strip().removesuffix("_set"))
    is_name = 1 <= len(words) <= 3 and len(words[-1]) > 2 and not re.search(r"[,;|\t]", name)
    if not is_name or _OTHER_QUANTITIES.search(" ".join(words)):
        return ""
    return f"{words[-1]} ({unit})"


def resolve_column(titles: Sequence[str], flag: str, value: str) -> int:
    """Return the index of the column that `--flag value` names by title or by number from 1."""
    is_number = re.fullmatch(r"\d{1,9}", value)
    matches = [int(value) - 1] if is_number else find_columns_by_title(titles, value)
    if len(matches) != 1 or not 0 <= matches[0] < len(titles):
        raise InputError(
            f"--{flag} {value} does not name one column of the table. {describe_columns(titles)}"
        )
    return matches[0]


def is_export(titles: Sequence[str]) -> bool:
    """Whether the titles are those of a CSV file that `jjswitch export` wrote."""
    return _EXPORT_COLUMNS.issubset(parse_title(title)[0] for title in titles)


def resolve_column_flags(titles: Sequence[str], options: Options) -> dict[str, int]:
    """Return the column index of each role that a flag names."""
    roles: dict[str, int] = {}
    for role, value in options.column_flags.items():
        index = resolve_column(titles, role, value)
        if other_role := next((other for other in roles if roles[other] == index), None):
            raise InputError(
                f"--{other_role} and --{role} name the same column. {describe_columns(titles)}"
            )
        roles[role] = index
    return roles


def resolve_unit(file_unit: str, options: Options) -> str:
    """Return --unit, or else `file_unit`. Raises InputError if the two contradict each other."""
    unit = (options.unit or file_unit).strip()
    symbols = {re.sub("[µμ]", "u", normalize_unit(spelling)) for spelling in (file_unit, unit)}
    if len(symbols) > 1 and re.fullmatch(r".?[AV]", file_unit):
        raise InputError(
            f"--unit {unit} contradicts the file, whose heights are in {quote_text(file_unit)}."
        )
    return unit
