"""What a column is, by its name and its cells: a date, an identifier, a code or a quantity."""

import re

import pandas as pd

from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.read.cells import Table
from decentral_torch.tables.rules import Rules

_FUSED_ID = "(patient|subject|record|case|user|customer|sample|row|p)id"
_IDENTIFIER = {"id", "uid", "uuid", "guid", "identifier", "mrn", "ssn"}
_PERSONAL_KEYS = _IDENTIFIER - {"id", "identifier"}
_KEYS = {"no", "nr", "num", "number", "code", "key"}
_SERIAL = {*_KEYS, "index", "patient", "subject", "record", "case"}
_PEOPLE = {
    *("patient", "pat", "pt", "subject", "participant", "person", "member", "record", "case"),
    *("user", "customer", "client", "account", "encounter", "sample", "row", "serial"),
}
_CODES = {"code", "zip", "zipcode", "postcode", "postalcode", "postal", "plz", "fips", "phone"}
_CLASS_NAMES = {"class", "classes", "label", "category", "type", "group", "cluster", "code", "id"}
_BAND = r"(?i)[<>≤≥]=? ?\d+|\d+ ?(?:\+|[-–] ?\d+|or more)"
SUBJECTS = re.compile("patient|subject|participant|person|u?subj(id)?|pt|pat")
ANSWERS = {"yes", "no", "y", "n", "true", "false", "0", "1", "unknown"}
MOST_CODES = 200


def is_dates(labels: pd.Series) -> bool:
    sample = labels[labels != ""].iloc[:200]
    return bool(sum(text.is_date(label) for label in sample) > len(sample) / 2)


def is_named_identifier(name: str) -> bool:
    words = words_of(name)
    fused = re.fullmatch(_FUSED_ID, "".join(words))
    return bool(words) and (bool(fused) or words[0] in _IDENTIFIER or words[-1] in _IDENTIFIER)


def is_serial(name: str, values: pd.Series) -> bool:
    """Whole numbers, all different, that count the rows or are named like a key."""
    values = values.dropna()
    if len(values) < 10 or not are_whole(values) or not values.is_unique:
        return False
    counting = values.max() - values.min() < 1.1 * len(values)
    return bool(counting or _SERIAL.intersection(words_of(name)[-1:]) or name.endswith("#"))


def is_free_text(labels: pd.Series) -> bool:
    present = labels[labels != ""]
    distinct = present.nunique()
    return are_varied(distinct, len(present)) or distinct == len(labels) > 5


def are_varied(different: int, values: int) -> bool:
    return different > max(20, values / 2)


def is_personal_key(name: str) -> bool:
    """Whether the name says that it tells people or rows apart, however often each recurs."""
    words = [*words_of(name), "no"] if name.endswith("#") else words_of(name)
    keys = "|".join({*_KEYS, "nbr", "id", "identifier"})
    fused = rf"({'|'.join(_PEOPLE)})({keys})|id({'|'.join(_PEOPLE)})|p?id|identifier"
    endings = {"".join(words), "".join(words[-2:])}
    personal = not _PERSONAL_KEYS.isdisjoint(words[:1] + words[-1:])
    return personal or any(re.fullmatch(fused, each) for each in endings)


def may_name_people(name: str) -> bool:
    return is_personal_key(name) or bool(SUBJECTS.fullmatch("".join(words_of(name))))


def names_people(name: str, labels: pd.Series) -> bool:
    """A question such as ID14 has answers, and ``subject`` may be one at school."""
    values = {text.whole_code(value).casefold() for value in labels.unique()} - {""}
    is_key = is_personal_key(name) or "subjid" in name.casefold()
    return not values <= ANSWERS and (is_key or len(values) > 20)


def are_grades(labels: pd.Series) -> bool:
    """Whether digits and a few others are categories, as 0, 1, 2, 3+ or 11, 11A, 12 are."""
    counts = labels[labels != ""].map(text.whole_code).value_counts()
    plain = [value for value in counts.index if value.isdecimal()]
    odd = counts.drop(plain)
    if odd.index.str.fullmatch(_BAND).all():  # but not a measurement with a limit, such as 90+
        return len(counts) <= 20 and max(map(int, plain), default=0) <= 30
    is_code = odd.index.str.fullmatch(r"\d+[A-Za-z]\d?").all() and odd.sum() > 1  # or else a slip
    return bool(is_code) and are_categories(len(counts), counts.sum())


def is_code(source: Table, name: str, by_zeros: bool) -> bool:
    """Whether a column that may be written in digits is no quantity."""
    if is_named_identifier(name):
        return True
    words = words_of(name)
    named = bool(words) and (words[-1] in _CODES or words[0] == "zip")
    named = named and {"of", "by", "per", "in"}.isdisjoint(words)
    has_zeros = by_zeros and source.has_a_cell_like(name, re.compile(r"0\d{4,}").fullmatch)
    if not (named or has_zeros or has_long_digits(source, name)):
        return False
    sample = source.labels(name).loc[lambda labels: labels != ""].iloc[:1000]
    return 2 * sum(map(numbers.is_number, sample)) > len(sample)


def has_long_digits(source: Table, name: str) -> bool:
    """As floats, neighbouring ones would merge."""
    fits = re.compile(r"-?\d{16,20}").fullmatch
    return source.has_a_cell_like(name, lambda cell: fits(cell) and abs(int(cell)) > 2**53)


def are_whole(values: pd.Series) -> bool:
    return bool((values == values.round()).all())


def are_categories(different: int, values: int) -> bool:
    """Whether codes recur enough to be learnt from."""
    return different <= min(MOST_CODES, max(values / 10, min(5, values / 2)))


def are_classes(name: str, different: int, whole: bool, rows: int, rules: Rules) -> bool:
    """Whether a target of numbers names classes. More than ten are usually a score or a count."""
    most = 10 if rules.scores_are_numbers and _CLASS_NAMES.isdisjoint(words_of(name)) else 20
    return different == 2 or (different <= min(most, rows / 2) and whole)


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
