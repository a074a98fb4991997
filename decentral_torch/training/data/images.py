"""``data=image_folder`` and ``data=segmentation``."""

from functools import partial
from pathlib import Path
from typing import Any

from decentral_torch.checks import flag, whole
from decentral_torch.compat import conventions as known
from decentral_torch.federation import Federation
from decentral_torch.tables.read.cells import as_list
from decentral_torch.tables.schema import totals
from decentral_torch.training.data import image_lists, image_sets
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.image_lists import Images
from decentral_torch.training.data.site_images import ImageOptions
from decentral_torch.training.declarations import Source
from decentral_torch.training.files.labels import TableKeys
from decentral_torch.training.files.pixels import subfolders

_OWN_KEYS = ("path", "codebook", "in_memory", "group")
_OF_THE_TABLE = ("labels", "file", "target", "separator", "missing", "columns", "sheet")


@Source(own_keys=(*_OWN_KEYS, *_OF_THE_TABLE), has_codebook=True)
def image_folder(
    path: str,
    size: Any,
    test_fraction: float,
    seed: int,
    by_site: bool = False,
    federation: Federation | None = None,
    conventions: int = known.CURRENT,
    min_count: int = totals.MIN_COUNT,
    codebook: str | None = None,
    is_private: bool = False,
    *,
    val_fraction: float | None = None,
    group: Any = None,
    in_memory: bool | None = None,
    labels: str | None = None,
    file: str | None = None,
    target: Any = None,
    multilabel: bool | None = None,
    separator: str | None = None,
    missing: Any = None,
    columns: Any = None,
    sheet: str | None = None,
    earlier: dict[str, Any] | None = None,
    partition_column: str | None = None,
) -> Dataset:
    """With ``by_site``, each of the folder's subfolders is one site's."""
    rules = known.of(conventions)
    earlier = earlier if earlier and "pixels" in earlier and rules.images_on_disk else None
    book = image_sets.codebook_of(codebook, is_private, earlier)
    if labels is None and (file or target or multilabel or separator):
        raise ValueError(
            "data.file, target, multilabel and separator are for a table; give data.labels"
        )
    if isinstance(target, str) and target[:1] + target[-1:] == "[]":  # as the command line gives it
        target = [name.strip(" '\"") for name in target[1:-1].split(",")]
    multilabel = _optional_flag("data.multilabel", multilabel)
    if earlier and labels and multilabel is None:
        multilabel = "task" in earlier
    in_memory = _optional_flag("data.in_memory", in_memory)
    reading = {"missing": missing or (), "columns": as_list(columns), "sheet": sheet}
    reading["apart"] = is_private
    keys = TableKeys(
        file, target, multilabel, separator, group, partition_column, reading, bool(book)
    )

    def listed(root: Path) -> Images:
        if labels is None:
            return image_lists.in_class_folders(root, rules).grouped(group)
        return image_lists.in_a_table(root, str(labels), keys)

    federation = federation or Federation()
    by_site = flag("data.by_site", by_site)
    if partition_column and (by_site or federation.site or not labels):
        raise ValueError("partition=column needs one data.labels for all the sites' images")
    sites = image_sets.listed_by_site(path, lambda _: by_site, federation, listed)
    least = whole("data.min_count", min_count)
    options = ImageOptions(
        test_fraction, val_fraction or 0, seed, least, book, is_private, rules, earlier
    )
    return image_sets.dataset_of(sites, options, federation, size, in_memory)


@Source(own_keys=(*_OWN_KEYS, "ignore"), has_codebook=True)
def segmentation(
    path: str,
    seed: int,
    size: Any = None,
    test_fraction: float = 0.2,
    val_fraction: float | None = None,
    by_site: bool | None = None,
    ignore: Any = None,
    group: Any = None,
    in_memory: bool | None = None,
    min_count: int = totals.MIN_COUNT,
    codebook: str | None = None,
    *,
    federation: Federation | None = None,
    is_private: bool = False,
    earlier: dict[str, Any] | None = None,
) -> Dataset:
    """A folder whose subfolders each have images/ and masks/ is one of sites."""
    earlier = earlier if earlier and "pixels" in earlier else None
    book = image_sets.codebook_of(codebook, is_private, earlier)
    federation = federation or Federation()
    sites = image_sets.listed_by_site(
        path,
        partial(_is_of_sites, by_site),
        federation,
        lambda root: image_lists.with_masks(root).grouped(group),
    )
    least = whole("data.min_count", min_count)
    rules = known.of(known.CURRENT)
    options = ImageOptions(
        test_fraction, val_fraction or 0, seed, least, book, is_private, rules, earlier
    )
    in_memory = _optional_flag("data.in_memory", in_memory)
    return image_sets.dataset_of(sites, options, federation, size, in_memory, ignore)


def _is_of_sites(by_site: bool | None, root: Path) -> bool:
    if by_site is not None:
        return flag("data.by_site", by_site)
    return not image_lists.has_masks(root) and any(map(image_lists.has_masks, subfolders(root)))


def _optional_flag(name: str, value: Any) -> bool | None:
    return None if value is None else flag(name, value)
