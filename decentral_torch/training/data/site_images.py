"""Images that several sites hold: their classes and their scaling, from what each may say."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decentral_torch.checks import at_site, listing
from decentral_torch.compat.conventions import Conventions
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.tables import Encoded, check_classes, splits
from decentral_torch.tables.disclosure import listed, pooling, withholding
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.codebook import Codebook
from decentral_torch.training.data.dataset import Dataset, of_encoded, standardised

log = logging.getLogger(__name__)

OUTLINE = Outgoing(
    "whether its images are grey or deep, and the classes that data.min_count of them have",
    "announcement",
)
_OWN_TOTALS = Outgoing(
    "its own count of each class, however rare, and each colour channel's sum and squares",
    "unmasked",
)
_USUAL = 0.25, 0.5  # the scale and the mean, where none may come from the images


class ImageOptions(NamedTuple):
    test_fraction: float
    seed: int
    min_count: int
    codebook: Codebook | None
    is_private: bool
    rules: Conventions


class Images(NamedTuple):
    pixels: Tensor  # [images, 3, size, size]: bytes, or float64 if some image has more levels
    labels: list[str]
    test: np.ndarray

    @property
    def is_grey(self) -> bool:
        return bool((self.pixels == self.pixels[:, :1]).all())

    @property
    def is_deep(self) -> bool:
        return self.pixels.is_floating_point()

    def scaled(self, grey: bool) -> Tensor:
        pixels = (self.pixels[:, :1] if grey else self.pixels).contiguous()
        return pixels if self.is_deep else pixels / 255


def controlled(sites: dict[str, Images], options: ImageOptions, federation: Federation) -> Dataset:
    """A whole folder, with a codebook, is one site with no name."""
    for site, images in sites.items():
        rows = int((~_held_out(site, images, options).test).sum())
        federation.policy.check(min_count=options.min_count, min_rows=rows)
    if book := options.codebook:
        if "" not in sites:
            totals.declare(federation, listed.CODEBOOK, totals.ROWS)
        listed.compare(book, list(sites), federation)
        classes = list(book["class"].categories)
        grey = False
        deep = False
        remedy = "list the class in the codebook"
    else:
        own = {site: _outline(images, options.min_count) for site, images in sites.items()}
        for site, outline in own.items():
            named = listing(outline["classes"], 100) or "none"
            federation.declare(OUTLINE.detailed(f"classes: {named}"), site=site)
        what = "only of each colour channel; and its number of images that are withheld"
        totals.declare(federation, totals.ROWS, pooling.MOMENTS.detailed(what))
        said = totals.announce(federation, "the outline", own, OUTLINE)
        with totals.checked(federation):
            classes, grey, deep = _agreed(said.values())
        remedy = (
            f"a site names a class only if {options.min_count} of its images have it. List the "
            "classes in a data.codebook, or lower data.min_count"
        )
    if len(classes) < 2:
        raise ValueError(f"fewer than two classes may be used; {remedy}")
    before = {site: len(images.labels) for site, images in sites.items()}
    sites = {
        s: _held_out(s, _among(s, each, classes, remedy), options) for s, each in sites.items()
    }
    counted = {site: _rows(images) for site, images in sites.items() if site}
    for site, (rows, _) in counted.items():
        federation.policy.check(min_rows=rows)
        totals.warn_if_few(site, rows)
    counted = totals.announce(federation, "the numbers of rows", counted, totals.ROWS)
    channels = None
    withheld = list[int]()
    if not book:
        parts = []
        for site, images in sites.items():
            counts = [before[site] - len(images.labels)] if options.rules.disclosure_control else []
            parts.append((counts, _moments(images)))
        withheld, moments = pooling.added(federation, parts)
        channels = [totals.pooled([list(each)]) for each in moments]
    data = _joined(sites, counted, classes, grey, deep, channels)
    data.details.min_count = options.min_count
    data.details.withheld = sum(withheld)
    if any(withheld):
        data.details.warnings.append(
            withholding.warning(sum(withheld), options.min_count, [], ["the class"])
        )
    return data


def openly(sites: dict[str, Images], options: ImageOptions, federation: Federation) -> Dataset:
    """For runs that began before sites had disclosure control."""
    sites = {site: _held_out(site, images, options) for site, images in sites.items()}
    own: dict[str, Any] = {}
    for site, images in sites.items():
        own[site] = {"rows": _rows(images), "classes": Counter(images.labels)}
        own[site] |= {"grey": images.is_grey, "deep": images.is_deep, "channels": _moments(images)}
        federation.policy.check(min_count=1, min_rows=own[site]["rows"][0])
        totals.warn_if_few(site, own[site]["rows"][0])
        names = listing(sorted(own[site]["classes"]), 100)
        federation.declare(_OWN_TOTALS.detailed(f"classes: {names}"), site=site)
    said = totals.announce(federation, "the totals", own, _OWN_TOTALS)
    with totals.checked(federation):
        classes, grey, deep = _agreed(said.values())
        each_colour = zip(*(each["channels"] for each in said.values()), strict=True)
        channels = list(map(totals.pooled, each_colour))
        rows = {site: each["rows"] for site, each in said.items()}
    sites = {site: _among(site, images, classes, "") for site, images in sites.items()}
    return _joined(sites, rows, classes, grey, deep, channels)


def _outline(images: Images, least: int) -> dict[str, Any]:
    named = sorted(name for name, count in Counter(images.labels).items() if count >= least)
    return {"classes": named, "grey": images.is_grey, "deep": images.is_deep}


def _agreed(said: Iterable[dict[str, Any]]) -> tuple[list[str], bool, bool]:
    said = list(said)
    usual = text.spellings(sorted({name for each in said for name in each["classes"]}))
    grey = all(each["grey"] for each in said)
    deep = any(each["deep"] for each in said)
    return sorted(set(usual.values())), grey, deep


def _among(site: str, images: Images, classes: list[str], remedy: str) -> Images:
    usual = {text.sameness(name): name for name in classes}
    labels = np.array(
        [
            usual.get(text.sameness(text.clean(n)), usual.get(text.sameness(n), ""))
            for n in images.labels
        ]
    )
    if (kept := labels != "").all():
        return images._replace(labels=labels.tolist())
    where = at_site(site)
    if not kept.any():
        raise ValueError(f"{where}no image is of a class that may be used; {remedy}")
    others = int((~kept).sum())
    log.warning("%s%d images are left out, whose class may not be used; %s", where, others, remedy)
    return Images(images.pixels[torch.from_numpy(kept)], labels[kept].tolist(), images.test[kept])


def _held_out(site: str, images: Images, options: ImageOptions) -> Images:
    if images.test.any():
        return images
    if options.is_private and options.rules.rows_apart:
        pairs = zip(images.labels, images.scaled(False).mul(255).round().byte(), strict=True)
        keys = splits.numbered_repeats(
            label.encode() + pixels.numpy().tobytes() for label, pixels in pairs
        )
        return images._replace(
            test=splits.held_out_by_key(keys, options.test_fraction, options.seed)
        )
    test = splits.own_held_out(site, len(images.test), options.test_fraction, options.seed)
    return images._replace(test=test)


def _rows(images: Images) -> list[int]:
    return [int((~images.test).sum()), int(images.test.sum())]


def _moments(images: Images) -> list[totals.Moments]:
    train = images.scaled(False)[torch.from_numpy(~images.test)]
    return [totals.moments(channel.double().flatten().numpy()) for channel in train.unbind(1)]


def _joined(
    sites: dict[str, Images], rows: Any, classes: list[str], grey: bool, deep: bool, channels: Any
) -> Dataset:
    check_classes(len(classes))
    dtype = torch.float64 if deep else torch.float32
    place = {c: i for i, c in enumerate(classes)}
    x = torch.cat([images.scaled(grey).to(dtype) for images in sites.values()])
    y = torch.tensor([place[name] for images in sites.values() for name in images.labels])
    test = np.concatenate([images.test for images in sites.values()])
    site_of = np.repeat(list(sites), [len(images.test) for images in sites.values()])
    whole = Encoded(
        x, y, test, None if "" in sites else site_of, classes, site_rows=totals.as_pairs(rows)
    )
    given: Any = _USUAL
    if channels:
        given = [
            *zip(*((math.sqrt(m2 / n), m) for n, m, m2 in channels[: x.shape[1]]), strict=True)
        ]
    return standardised(of_encoded(whole), given)
