"""Guessing what may point to a person, however often it recurs. A codebook needs no guess."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from decentral_torch.tables.schema import kinds
from decentral_torch.tables.schema.columns import DATES, IDENTIFIER, filled_in

NAMES = "people's names, as it seems (data.keep=[...] keeps one)"


def _set(words: str) -> set[str]:
    return set(words.split())


_NAMES_ALONE = _set(
    "surname forename firstname lastname fullname givenname familyname username nickname initials "
    "fname lname nom prenom vorname nachname familienname apellido apellidos nombre cognome nome "
    "sobrenome naam voornaam achternaam"
)
_ROLES = _set(
    "doctor physician surgeon consultant clinician gp nurse midwife attending kin contact author "
    "by first last"
)
# What a column such as drug_name may name.
_THINGS = _set(
    "drug medication medicine test lab ward unit department hospital clinic site centre center "
    "diagnosis disease procedure treatment arm group class category product country state region "
    "city species"
)
_TEXTS = _set(
    "comment comments note notes remark remarks text freetext narrative memo address street email "
    "mail phone telephone mobile signature kommentar bemerkung commentaire comentario"
)
_DATED = _set("date dob dod dt datum fecha datetime timestamp birthday born admitted discharged")
_NUMBERED = _set(
    "no nr num number nbr key nhs nino bsn cpr pesel personnummer aadhaar dni cpf passport phone "
    "telephone mobile"
)
_COMMON = _set(
    "james john robert michael william david richard joseph thomas charles daniel matthew mark "
    "paul peter andrew george edward steven kevin brian jack harry oliver bob tom mary patricia "
    "jennifer linda elizabeth barbara susan jessica sarah karen nancy lisa margaret emily emma "
    "olivia anna anne ann jane alice carol helen laura julia sophie eve dave frank hans klaus "
    "pierre jean marie maria jose juan carlos luis ana giuseppe giovanni ivan olga mohammed "
    "muhammad ahmed ali fatima omar wei priya raj smith johnson williams jones miller davis "
    "davies wilson anderson taylor moore jackson martin lee thompson harris clark lewis robinson "
    "walker allen wright scott adams baker nelson campbell mitchell roberts evans edwards hughes "
    "turner phillips murphy kelly o'brien doe garcia rodriguez martinez hernandez lopez gonzalez "
    "perez sanchez fernandez silva santos muller mueller schmidt schneider fischer weber meyer "
    "wagner dubois durand bernard rossi russo jansen hansen nielsen kowalski novak ivanov nguyen "
    "tran wang li zhang liu chen kim singh kumar patel khan sharma sato suzuki tanaka okafor "
    "cohen"
)
_MONTHS = (
    "january february march april may june july august september october november december januar "
    "februar marz mrz mai juni juli oktober dezember janvier fevrier mars avril juin juillet aout "
    "septembre octobre novembre decembre enero febrero marzo abril mayo junio julio agosto "
    "septiembre octubre noviembre diciembre gennaio febbraio aprile maggio giugno luglio settembre "
    "ottobre dicembre januari februari maart mei augustus janeiro fevereiro marco maio junho julho "
    "setembro outubro novembro dezembro"
)
_MONTH = "|".join({name[:end] for name in _MONTHS.split() for end in (3, 4, None)})
_DATE = re.compile(
    rf"\d\W{{0,2}}(st|nd|rd|th|er)?\W?(of |de )?({_MONTH})(?![a-z])|(?<![a-z])({_MONTH})\W{{0,2}}\d"
    r"|\d([-/.])\d\d?\5\d|\d\d?\.? \d\d?\.? (19|20)\d\d|(19|20)\d\d\.? \d\d?\.? \d"
    r"|\d\s?[年月년월]\s?\d"
    r"|\b(19|20)\d\d[-/](0?[1-9]|1[0-2]|w\d\d)\b|\b(0?[1-9]|1[0-2])[-/.](19|20)\d\d\b"
)
_TITLED = re.compile(
    r"\b(Mrs?|Ms|Miss|Dr|Prof|Herr|Frau|Mme|Sra?|MRS|mrs?|dr)\.? [^\W\d]|\b[A-Z]\. ?[A-Z][a-z]|@"
    r"|^[A-Z][a-z]+, [A-Z]\.?$"
)
_PRONOUNS = {"he", "she", "his", "her", "him", "patient", "pt"}
_SHORT_DATES = ("%y%m%d", "%d%m%y", "%m%d%y", "%Y%m")
_SPREADSHEET_DAYS = 36_526, 51_136  # 2000 to 2039


def judged(name: str, content: pd.Series, least: int) -> str | None:
    """Why none of the column may leave, if it seems to hold names, dates, texts or keys."""
    words = kinds.words_of(_bare(name, keep_case=True))
    is_number = content.dtype == float
    values = filled_in(content)
    if not is_number and len(values) and {v.casefold() for v in values.unique()} <= kinds.ANSWERS:
        return None
    if kinds.SUBJECTS.fullmatch("".join(words)) and values.nunique() > 2:
        return IDENTIFIER
    if is_number:
        return _of_numbers(words, values, least)
    return _by_heading(words) or (_by_values(values) if len(values) >= least else None)


def is_personal(value: str) -> bool:
    """Such a value is never named, even in a column that is otherwise fine."""
    return _is_date(value) or _is_name(value) or _is_sentence(value) or _is_key(value)


def _by_heading(words: list[str]) -> str | None:
    last, before = ["", "", *words][-1], ["", "", *words][-2]
    is_name = last in ("name", "names") and before not in _THINGS
    if is_name or words[:2] == ["name", "of"] or last in _ROLES or _NAMES_ALONE.intersection(words):
        return NAMES
    if last in _TEXTS or "address" in words:
        return IDENTIFIER
    return (
        DATES if _is_dated(words[-1:]) and last not in ("admitted", "born", "discharged") else None
    )


def _by_values(values: pd.Series) -> str | None:
    counts = values.value_counts()

    def share(test: Callable[[str], bool]) -> float:
        return float(counts[counts.index.map(test).astype(bool)].sum() / len(values))

    names = sum(map(_is_name, counts.index))
    full = sum(bool(re.fullmatch(r"\w+,?( \w+){1,2}", v)) and v.istitle() for v in counts.index)
    if names >= max(2, len(counts) / 5) or full >= max(10, 0.8 * len(counts)):
        return NAMES
    if share(_is_date) > 0.5:
        return DATES
    frames = {re.sub(r"\d{3,}", "#", value) for value in counts.index}
    numbered = len(counts) >= 8 and len(frames) == 1 and frames != {"#"}  # P001, P002, ...
    return IDENTIFIER if numbered or share(is_personal) > 0.5 else None


def _of_numbers(words: list[str], values: pd.Series, least: int) -> str | None:
    if values.empty:
        return None
    size = values.abs().median()
    if size >= 1000 and _is_dated(words):
        return DATES
    if (values % 1 != 0).any() or values.min() <= 0:
        return None
    if size >= 1000 and _NUMBERED.intersection(words[-1:]):
        return IDENTIFIER
    if len(values) < least or size < 10_000 or (values % 100 == 0).mean() > 0.5:
        return None
    if values.between(*_SPREADSHEET_DAYS).all() or (size < 1e6 and _are_short_dates(values)):
        return DATES
    # A quantity's length varies. A number that lost its leading zero is one digit short.
    digits = np.floor(np.log10(values)) + 1
    usual = digits.mode().max()
    return IDENTIFIER if usual >= 7 and digits.between(usual - 1, usual).mean() >= 0.9 else None


def _are_short_dates(values: pd.Series) -> bool:
    texts = pd.Series([f"{value:06.0f}" for value in values.unique()[:200]])
    dates = (pd.to_datetime(texts, format=form, errors="coerce") for form in _SHORT_DATES)
    return any(each.notna().mean() >= 0.9 for each in dates)


def _is_dated(words: list[str]) -> bool:
    fused = re.compile(r"(?!update|candidate|validate|sedate|mandate).*(date|datum|dtc)")
    return any(word in _DATED or fused.fullmatch(word) for word in words)


def _is_date(value: str) -> bool:
    return bool(_DATE.search(_bare(value)))


def _is_name(value: str) -> bool:
    words = re.findall(r"[^\W\d_][\w']*", _bare(value))
    return bool(_TITLED.search(value)) or (len(words) <= 3 and not _COMMON.isdisjoint(words))


def _is_sentence(value: str) -> bool:
    words = re.findall(r"[^\W\d_][\w']*", value)
    # As in "Native Hawaiian or Other Pacific Islander".
    is_heading = all(word[0].isupper() or word in ("or", "and", "of") for word in words)
    if is_heading and not value.isupper():
        return False
    told = len(words) >= 3 and not _PRONOUNS.isdisjoint(map(str.casefold, words))
    unspaced = any(
        len(word) > 12 and word.lower() == word.upper() for word in words
    )  # as in Chinese
    return told or len(words) >= 5 or unspaced


def _is_key(value: str) -> bool:
    groups = re.findall(r"\d+", value.replace(",", ""))
    is_round = all(len(group) < 3 or group.endswith(("00", "99", "001")) for group in groups)
    is_band = is_round and len(groups) < 3 and not re.fullmatch(r"[^\W\d]*-?\d+", value)
    return not is_band and sum(map(len, groups)) >= (5 if re.search(r"[^\W\d]", value) else 6)


def _bare(value: str, keep_case: bool = False) -> str:
    """Without accents."""
    letters = unicodedata.normalize("NFD", value if keep_case else value.casefold())
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))
