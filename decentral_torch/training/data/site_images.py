"""The classes and the scaling of images, from what each holder may say of its own."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decentral_torch.checks import at_site, listing
from decentral_torch.compat.conventions import Conventions
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.numbering import numbered
from decentral_torch.tables import splits
from decentral_torch.tables.disclosure import listed, pooling
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.codebook import Codebook
from decentral_torch.training.data.image_files import moments
from decentral_torch.training.data.image_lists import Images, objects
from decentral_torch.training.files import masks
from decentral_torch.training.files.labels import TEST, TRAIN, VAL

log = logging.getLogger(__name__)

OUTLINE = Outgoing(
    "whether its images are grey or deep, and the classes that data.min_count of them have",
    "announcement",
)
_OWN_TOTALS = Outgoing(
    "its own count of each class, however rare, and each colour channel's sum and squares",
    "unmasked",
)

Sites = dict[str, Images]  # a whole folder is one site with no name


class ImageOptions(NamedTuple):
    test_fraction: float
    val_fraction: float
    seed: int
    min_count: int
    codebook: Codebook | None
    is_private: bool
    rules: Conventions
    earlier: dict[str, Any] | None  # the encoding of a run that this one starts from


class Agreed(NamedTuple):
    sites: Sites  # with their sides, and their labels spelled as the classes are
    task: str
    classes: list[str]
    channels: int
    is_deep: bool
    scaling: tuple[Any, Any] | None  # each channel's scale and mean, if they come from the images
    rows: dict[str, Any]
    withheld: int = 0


def alone(images: Images, options: ImageOptions, size: tuple[int, ...]) -> Agreed:
    """One person holds them all, and so need hide nothing."""
    own = _outline(images, 1)
    classes = own["classes"] if images.task != "segmentation" else _agreed([own])[1]
    images = _with_sides("", _among("", images, images.task, classes, ""), options)
    scaling = _scaling(moments(images.of(images.sides == TRAIN), size))
    return Agreed({"": images}, images.task, classes, _channels([own]), own["deep"], scaling, {})


def controlled(
    sites: Sites, options: ImageOptions, size: tuple[int, ...], federation: Federation
) -> Agreed:
    for site, images in sites.items():
        rows = _rows(_with_sides(site, images, options))[0]
        federation.policy.check(min_count=options.min_count, min_rows=rows)
    is_given = bool(options.earlier or options.codebook)
    task, classes, channels, is_deep, remedy = (_given if is_given else _announced)(
        sites, options, federation
    )
    if len(classes) < (1 if task == "multilabel" else 2):
        raise ValueError(f"fewer than two classes may be used; {remedy}")
    before = {site: len(images.files) for site, images in sites.items()}
    sites = {
        site: _with_sides(site, _among(site, images, task, classes, remedy), options)
        for site, images in sites.items()
    }
    counted = {site: _rows(images) for site, images in sites.items() if site}
    for site, (rows, _) in counted.items():
        federation.policy.check(min_rows=rows)
        totals.warn_if_few(site, rows)
    counted = totals.announce(federation, "the numbers of rows", counted, totals.ROWS)
    if is_given:
        return Agreed(sites, task, classes, channels, is_deep, None, counted)
    parts = []
    for site, images in sites.items():
        counts = [before[site] - len(images.files)] if options.rules.disclosure_control else []
        parts.append((counts, moments(images.of(images.sides == TRAIN), size)))
    withheld, pooled = pooling.added(federation, parts)
    return Agreed(sites, task, classes, channels, is_deep, _scaling(pooled), counted, sum(withheld))


def openly(
    sites: Sites, options: ImageOptions, size: tuple[int, ...], federation: Federation
) -> Agreed:
    """For runs that began before sites had disclosure control."""
    sites = {site: _with_sides(site, images, options) for site, images in sites.items()}
    own: dict[str, Any] = {}
    for site, images in sites.items():
        own[site] = {"rows": _rows(images), **_outline(images, 1), "classes": _counts(images)}
        own[site]["channels"] = moments(images.of(images.sides == TRAIN), size)
        federation.policy.check(min_count=1, min_rows=own[site]["rows"][0])
        totals.warn_if_few(site, own[site]["rows"][0])
        names = listing(sorted(own[site]["classes"]), 100)
        federation.declare(_OWN_TOTALS.detailed(f"classes: {names}"), site=site)
    said = totals.announce(federation, "the totals", own, _OWN_TOTALS)
    with totals.checked(federation):
        task, classes, channels, is_deep = _agreed(said.values())
        each_colour = zip(*(each["channels"] for each in said.values()), strict=True)
        pooled = [totals.pooled(each) for each in each_colour]
        scaling = [math.sqrt(squares / n) for n, _, squares in pooled], [each[1] for each in pooled]
        rows = {site: each["rows"] for site, each in said.items()}
    sites = {site: _among(site, images, task, classes, "") for site, images in sites.items()}
    return Agreed(sites, task, classes, channels, is_deep, scaling, rows)


def mask_values(classes: list[str]) -> list[int]:
    """A codebook lists a mask's values, or else words for the numbers from 0."""
    values = [masks.value_of(name) for name in classes]
    return [place if None in values else value or 0 for place, value in enumerate(values)]


_Found = tuple[str, list[str], int, bool, str]  # task, classes, channels, depth, and a remedy


def _given(sites: Sites, options: ImageOptions, federation: Federation) -> _Found:
    own = [_outline(images, options.min_count if site else 1) for site, images in sites.items()]
    task = next(iter(sites.values())).task
    channels = own[0].get("volumes", 3)
    if "" not in sites:
        totals.declare(federation, *([] if options.earlier else [listed.CODEBOOK]), totals.ROWS)
    if not (earlier := options.earlier):
        assert options.codebook
        listed.compare(options.codebook, list(sites), federation)
        classes = list(options.codebook["class"].categories)
        return task, classes, channels, False, "list the class in the codebook"
    classes = earlier["classes"]
    if task != "segmentation" and not options.is_private:
        known = set(map(_same, classes))
        if new := sorted({n for each in own for n in each["classes"] if _same(n) not in known}):
            raise ValueError(f"the earlier run has no output for {listing(map(repr, new))}")
    taken = earlier["model"]["shape"][0]
    if _channels(own) != taken and (_channels(own) > 1 or "volumes" in own[0]):
        raise ValueError(f"the earlier run took {taken} channels, and these have {_channels(own)}")
    return task, classes, taken, any(each["deep"] for each in own), "the earlier run lacks it"


def _announced(sites: Sites, options: ImageOptions, federation: Federation) -> _Found:
    own = {site: _outline(images, options.min_count) for site, images in sites.items()}
    for site, outline in own.items():
        named = listing(outline["classes"], 100) or "none"
        federation.declare(OUTLINE.detailed(f"classes: {named}"), site=site)
    what = "only of each colour channel; and its number of images that are withheld"
    totals.declare(federation, totals.ROWS, pooling.MOMENTS.detailed(what))
    said = totals.announce(federation, "the outline", own, OUTLINE)
    remedy = (
        f"a site names a class only if {options.min_count} of its images have it. List the "
        "classes in a data.codebook, or lower data.min_count"
    )
    with totals.checked(federation):
        return *_agreed(said.values()), remedy


def _counts(images: Images) -> Counter[str]:
    return Counter(name for own in images.labels for name, value in own.items() if value > 0)


def _outline(images: Images, least: int) -> dict[str, Any]:
    channels = images.scans["channels"]
    named = sorted(name for name, count in _counts(images).items() if count >= least)
    found = {"classes": named, "grey": bool(channels.max() == 1)}
    found["deep"] = bool(images.scans["is_deep"].any())
    if images.task != "classification":
        found["task"] = images.task
    if images.are_volumes:
        if np.ptp(channels):
            odd = images.files[channels != channels[0]][0]
            raise ValueError(f"{odd} and {images.files[0]} differ in their numbers of channels")
        found["volumes"] = int(channels[0])
    return found


def _agreed(said: Iterable[dict[str, Any]]) -> tuple[str, list[str], int, bool]:
    said = list(said)
    usual = text.spellings(sorted({name for each in said for name in each["classes"]}))
    classes = sorted(set(usual.values()))
    task = next((each["task"] for each in said if "task" in each), "classification")
    if task == "segmentation":
        _check_values(values := sorted(mask_values(classes)))
        classes = list(map(masks.name_of, values))
    return task, classes, _channels(said), any(each["deep"] for each in said)


def _check_values(values: list[int]) -> None:
    shades = [masks.name_of(value) for value in values if value == 255 or masks.is_colour(value)]
    numbers = [value for value in values if masks.is_number(value)]
    is_a_scale = any(64 <= value < 255 for value in values) and not any(
        map(masks.is_colour, values)
    )
    if shades == ["255"] and numbers and not is_a_scale:
        raise ValueError(
            f"the masks have 255 beside the classes {listing(numbers)}. If it marks pixels to "
            "leave out, give data.ignore=255; if it is a class, list them all in a data.codebook"
        )
    if shades and 1 in values and (not is_a_scale or len(numbers) < 8):
        raise ValueError(
            f"some masks have class numbers, and others shades such as {shades[0]}; save all of "
            "them in one way"
        )


def _channels(said: list[dict[str, Any]]) -> int:
    if len(kinds := {each.get("volumes") for each in said}) > 1:
        raise ValueError("all sites must have flat images, or volumes with as many channels")
    return int(kinds.pop() or (1 if all(each["grey"] for each in said) else 3))


def _same(name: str) -> str:
    return text.sameness(text.clean(name))


def _among(site: str, images: Images, task: str, classes: list[str], remedy: str) -> Images:
    """An image of another class is left out. Another label, or a mask's value, is ignored."""
    usual = {_same(name): name for name in classes}
    if task == "segmentation":
        usual = dict(zip(map(masks.name_of, mask_values(classes)), classes, strict=True))
    names = {name for own in images.labels for name in own} | set(images.columns or ())
    exact = set(classes) if task != "segmentation" else set()
    spelled = {name: name if name in exact else usual.get(_same(name)) for name in names}
    respelled = {
        id(own): {new: value for name, value in own.items() if (new := spelled[name])}
        for own in images.labels
    }
    labels = objects(respelled[id(own)] for own in images.labels)
    columns = images.columns and tuple(filter(None, map(spelled.get, images.columns)))
    others = sorted(_counts(images).keys() - {name for name in spelled if spelled[name]})
    images = replace(images, labels=labels, columns=columns)
    where = at_site(site)
    if task != "classification":
        if others:
            what = "pixels with the values" if task == "segmentation" else "the labels"
            log.warning("%s%s %s are ignored; %s", where, what, listing(others), remedy)
        return images
    if (kept := labels.astype(bool)).all():
        return images
    if not kept.any():
        raise ValueError(f"{where}no image is of a class that may be used; {remedy}")
    why = f"whose class may not be used; {remedy}" if others else "which have no label"
    log.warning("%s%d images are left out, %s", where, np.count_nonzero(~kept), why)
    return images.of(kept)


def _with_sides(site: str, images: Images, options: ImageOptions) -> Images:
    """Those that its folders or its table do not give."""
    has_test, has_val = ((images.sides == side).any() for side in (TEST, VAL))
    train = np.flatnonzero(images.sides == TRAIN)
    fractions = 0 if has_test else options.test_fraction, 0 if has_val else options.val_fraction
    held, val = splits.with_validation(
        partial(_hold_out, site, images.of(train), options), *fractions
    )
    sides = images.sides.copy()
    sides[train[held]] = TEST
    sides[train[val]] = VAL
    return replace(images, sides=sides)


def _hold_out(site: str, images: Images, options: ImageOptions, fraction: float) -> np.ndarray:
    count, groups = len(images.files), images.groups
    if options.is_private and options.rules.rows_apart:
        pairs = zip(images.scans["digest"].tolist(), images.labels, strict=True)
        keys = splits.numbered_repeats(repr((d, sorted(own))).encode() for d, own in pairs)
        if groups is not None:
            keys = [group.encode() or key for group, key in zip(groups.tolist(), keys, strict=True)]
        return splits.held_out_by_key(keys, fraction, options.seed)
    if groups is not None:  # a row with no patient is alone
        groups = np.where(groups == "", -1 - np.arange(count), numbered(groups)[1])
    if site or options.codebook:
        return splits.own_held_out(site, count, fraction, options.seed, groups)
    strata = np.zeros(count) if images.sites is None else images.sites
    if images.task == "classification" and images.sites is None:
        strata = np.array([next(iter(own)) for own in images.labels])
    return splits.held_out(strata, fraction, options.seed, groups)


def _rows(images: Images) -> list[int]:
    return [int((images.sides == side).sum()) for side in (TRAIN, TEST)]


def _scaling(channels: list[totals.Moments]) -> tuple[list[float], list[float]]:
    scales = [math.sqrt(each.squares / each.rows) for each in channels]
    return scales, [each.total / each.rows for each in channels]
