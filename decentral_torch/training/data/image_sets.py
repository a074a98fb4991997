"""From lists of image files to a ``Dataset``, which reads them as they are needed."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch import memory
from decentral_torch.checks import at_site, listing, whole
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.tables import Encoded, check_classes
from decentral_torch.tables.disclosure import withholding
from decentral_torch.tables.schema import codebook as codebooks
from decentral_torch.tables.schema import totals
from decentral_torch.training.data import scaling, site_images
from decentral_torch.training.data.dataset import Dataset, of_encoded
from decentral_torch.training.data.image_files import Decoder, ImageFiles, Scanning, scanned
from decentral_torch.training.data.image_lists import Images, objects
from decentral_torch.training.data.pool import workers_to_use
from decentral_torch.training.data.site_images import Agreed, ImageOptions, Sites
from decentral_torch.training.data.stored import IGNORED, Stored
from decentral_torch.training.files import masks, pixels, volumes
from decentral_torch.training.files.labels import TEST, TRAIN, VAL

log = logging.getLogger(__name__)

SIZE = Outgoing("the median size of its images", "announcement")
_AS_TENSORS = 48 << 20  # bytes, up to which a set is held ready for the model
_AS_DECODED = 64 << 20  # and up to which it is held as its files decode
_USUAL = 0.25, 0.5  # the scale and the mean, where none may come from the images
_LONGEST = {2: 256, 3: 96}  # side, unless data.size is given
_PRIVATE = {2: 128, 3: 64}


def codebook_of(path: str | None, is_private: bool, earlier: Any) -> codebooks.Codebook | None:
    book = None if earlier else codebooks.given(path, is_private)
    if book is not None and not (list(book) == ["class"] and book["class"].categories):
        raise ValueError("a codebook of images has one column, as in `class: [cat, dog]`")
    return book


def listed_by_site(
    path: str,
    is_by_site: Callable[[Path], bool],
    federation: Federation,
    lister: Callable[[Path], Images],
) -> Sites:
    root = Path(path).expanduser().absolute()
    if not root.is_dir():
        raise ValueError(f"there is no folder {path}; check data.path")
    roots = {federation.site or "": root}
    if not federation.site and is_by_site(root):
        roots = {each.name: each for each in pixels.subfolders(root)}
        totals.check_count(len(roots), root)
    return totals.at_each(dict(sorted(roots.items())), lister)


def dataset_of(
    sites: Sites,
    options: ImageOptions,
    federation: Federation,
    size: Any,
    in_memory: bool | None,
    ignore: Any = None,
) -> Dataset:
    rules = options.rules
    if any(images.are_volumes for images in sites.values()):
        volumes.require_nibabel()
    size = _size(sites, options, federation, size)
    in_memory = in_memory if rules.images_on_disk else True
    if in_memory:
        count = sum(len(images.files) for images in sites.values())
        remedy = "lower data.size, or leave out data.in_memory"
        memory.require(30 * count * math.prod(size), f"{count:,} images", remedy)
    how = Scanning(Decoder(size, rules.deep_images), workers_to_use(), in_memory)
    total = sum(len(images.files) for images in sites.values())
    for site, images in sites.items():
        images, surveys = scanned(site, images, how, _AS_DECODED * len(images.files) / total)
        sites[site] = (
            images if images.masks is None else _with_values(site, images, surveys, options, ignore)
        )
        _describe(site, sites[site], size)
    if "" in sites and not (options.codebook or options.earlier):
        agreed = site_images.alone(sites[""], options, size)
    elif rules.masked_set_up or options.codebook:
        agreed = site_images.controlled(
            sites, options, size, federation if "" not in sites else Federation()
        )
    else:
        agreed = site_images.openly(sites, options, size, federation)
    return _assembled(agreed, options, how)


def _size(
    sites: Sites, options: ImageOptions, federation: Federation, given: Any
) -> tuple[int, ...]:
    axes = 3 if next(iter(sites.values())).are_volumes else 2
    if given is None and options.earlier:
        given = options.earlier["model"]["shape"][1:]
    if given is None and options.is_private:
        given = _PRIVATE[axes]
    if given is not None:
        sides = given if isinstance(given, list | tuple) else [given] * axes
        if len(sides) != axes:
            raise ValueError(f"data.size must be one number, or {axes} of them; got {given}")
        return tuple(whole("data.size", side) for side in sides)
    said = totals.at_each(sites, _median_size)
    if "" not in sites:
        for site, images in sites.items():
            federation.policy.check(min_count=options.min_count, min_rows=len(images.files))
            federation.declare(SIZE, site=site)
        said = totals.announce(federation, "the size", said, SIZE)
    if len(set(map(len, said.values()))) > 1:
        raise ValueError("some sites have flat images, and others volumes")
    median = np.median(list(said.values()), axis=0)
    median *= min(1, _LONGEST[axes] / median.max())
    return tuple(max(1, round(side)) for side in median.tolist())


def _median_size(images: Images) -> list[int]:
    are_volumes = images.are_volumes
    sizes: list[Any] = []
    fault = ""
    for file in images.files[:: 1 + len(images.files) // 200]:
        try:
            sizes.append(volumes.Volume(file).size if are_volumes else pixels.size_of(file))
        except pixels.Unreadable as error:
            fault = f"{file} ({error})"
    if not sizes:
        raise ValueError(f"the files cannot be read, such as {fault}")
    return [int(side) for side in np.median(sizes, axis=0)]


def _with_values(
    site: str, images: Images, surveys: list[masks.Survey], options: ImageOptions, ignore: Any
) -> Images:
    """Under privacy, no mask may decide how another is read."""
    ignored = None if ignore is None else masks.value_of(str(ignore))
    if ignore is not None and ignored is None:
        raise ValueError(f"data.ignore is a mask's value, such as 255; got {ignore!r}")
    listed = options.codebook["class"].categories if options.codebook else ()
    known = {
        ignored,
        *site_images.mask_values(list(options.earlier["classes"] if options.earlier else listed)),
    }
    if options.is_private:
        styles = [masks.Style.of([survey]) for survey in surveys]
    else:
        styles = [masks.Style.of(surveys)] * len(surveys)
    if 255 in known:
        styles = [style._replace(white_is_one=False) for style in styles]
    labels = []
    for survey, style in zip(surveys, styles, strict=True):
        labels.append(own := dict[str, int]())
        for entry, value in style.values(survey).items():
            if value != ignored and value >= 0:
                name = masks.name_of(value)
                own[name] = own.get(name, 0) + survey.counts[entry]
    if styles[0].by_colour:
        log.info("  %sthe masks' palettes differ, so their colours are the classes", at_site(site))
    return replace(images, labels=objects(labels), styles=objects(styles))


def _describe(site: str, images: Images, size: tuple[int, ...]) -> None:
    scans = images.scans
    kind = "grey images" if scans["channels"].max() == 1 else "colour images"
    kind = "volumes" if len(size) == 3 else kind
    classes = len({name for own in images.labels for name in own})
    where = "; they stay on disk" if images.held is None else ""
    shape = "x".join(map(str, size))
    log.info("Read %d %s of %d classes, at %s%s", len(scans), kind, classes, shape, where)
    if 0 < (narrow := np.count_nonzero(~scans["is_deep"])) < len(scans):
        log.warning("%d images have 8 bits and the rest more; each has its type's range", narrow)
    if images.groups is not None:
        own = [set(images.groups[images.sides == side]) - {""} for side in (TRAIN, VAL, TEST)]
        if both := sorted(own[0] & (own[1] | own[2])):
            log.warning("%sthe given split has %s on two sides", at_site(site), listing(both))


def _assembled(agreed: Agreed, options: ImageOptions, how: Scanning) -> Dataset:
    def column(name: str) -> Any:
        parts = [getattr(images, name) for images in agreed.sites.values()]
        return None if any(each is None for each in parts) else np.concatenate(parts)

    task, classes, sides = agreed.task, agreed.classes, column("sides")
    if task != "multilabel":
        check_classes(len(classes))
    reader = ImageFiles(
        how.decoder, agreed.channels, *map(column, ("files", "masks", "styles", "held"))
    )
    reader.dtype = torch.float64 if agreed.is_deep else torch.float32
    reader.signatures = torch.from_numpy(column("scans")["digest"].copy())
    encoding: dict[str, Any] = {}
    if task == "segmentation":
        reader.places = {v: place for place, v in enumerate(site_images.mask_values(classes))}
        log.info("  classes: %s, of which the first is the background", listing(classes, 30))
    elif task == "multilabel":
        log.info("  labels: %s", listing(classes, 30))
    is_as_released = "" in agreed.sites and agreed.scaling and not options.rules.images_on_disk
    if not is_as_released:
        reader.pixels = encoding["pixels"] = _scaling(agreed, options, reader)

    x: Any = Stored(reader, np.arange(len(sides)))
    is_small = x.shape.numel() * reader.dtype.itemsize <= _AS_TENSORS and reader.is_held
    if task != "segmentation" and (how.in_memory or is_small):
        x = x.read().x
    sites = column("sites")
    if "" not in agreed.sites:
        sites = np.repeat(list(agreed.sites), [len(each.files) for each in agreed.sites.values()])
    y = torch.cat([_targets(images, task, classes) for images in agreed.sites.values()])
    rows = Encoded(x, y, sides != TRAIN, sites, classes, sides == VAL, encoding=encoding)
    rows.task = None if task == "classification" else task
    rows.site_rows = totals.as_pairs(agreed.rows)
    rows.withheld = agreed.withheld
    if options.rules.masked_set_up and agreed.rows:
        rows.min_count = options.min_count
    if agreed.withheld:
        rows.warnings.append(
            withholding.warning(agreed.withheld, options.min_count, [], ["the class"])
        )
    data = of_encoded(rows)
    if options.rules.images_on_disk:
        data.details.signatures = reader.signatures[sides == TRAIN]
    return scaling.standardised(data) if is_as_released else data


def _scaling(agreed: Agreed, options: ImageOptions, reader: ImageFiles) -> scaling.Pixels:
    if options.earlier:
        return dict(options.earlier["pixels"])
    scale, mean = (each[: agreed.channels] for each in agreed.scaling) if agreed.scaling else _USUAL
    if len(reader.shape) == 4:  # each volume has been standardised alone
        scale, mean = 1.0, 0.0
    return scaling.rounded(scale, mean, agreed.channels, reader.dtype)


def _targets(images: Images, task: str, classes: list[str]) -> Tensor:
    place = {name: i for i, name in enumerate(classes)}
    if task == "classification":
        return torch.tensor([place[next(iter(own))] for own in images.labels])
    y = np.zeros((len(images.labels), len(classes)), np.int64)
    if images.columns is not None:
        y[:, [name not in images.columns for name in classes]] = IGNORED
    for row, own in zip(y, images.labels, strict=True):
        row[[place[name] for name in own]] = list(own.values())
    return torch.from_numpy(y)
