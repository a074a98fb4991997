"""Masks and label tables as people save them: the right values, or a refusal with the cause."""

import unicodedata
from pathlib import Path

import imaging
import nibabel
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from decentral_torch.training.data.images import image_folder, segmentation

COLOURS = np.array([[0, 0, 0], [0, 128, 0], [128, 0, 0]], np.uint8)


def masks_in(folder, **keys):
    data = segmentation(str(folder), 0, test_fraction=0, min_count=1, **keys)
    return data.rows(slice(None))[1].long(), data.classes


def with_palette(palette):
    def save(mask):
        image = Image.fromarray(mask)
        image.putpalette(np.array(palette, np.uint8).tobytes())
        return image

    return save


def own_palette(mask):
    """As an optimiser packs it: only the colours that it has, and black last."""
    used, entries = np.unique(-mask.astype(int), return_inverse=True)
    return with_palette(COLOURS[-used])(entries.reshape(mask.shape).astype(np.uint8))


def packed_numbers(mask):
    used, entries = np.unique(mask, return_inverse=True)
    return with_palette(np.repeat(used, 3))(entries.reshape(mask.shape).astype(np.uint8))


WAYS = {
    "class numbers": Image.fromarray,
    "16 bits": lambda mask: Image.fromarray(mask.astype(np.uint16)),
    "numbers in three channels": lambda mask: Image.fromarray(mask).convert("RGB"),
    "shades": lambda mask: Image.fromarray(np.array([0, 128, 255], np.uint8)[mask]),
    "a palette": with_palette([0, 0, 0, 255, 255, 255, 255, 0, 0]),
    "a grey palette": with_palette(np.repeat([0, 127, 255], 3)),
    "a black palette": with_palette([0] * 768),
    "each file's own palette": own_palette,
    "packed numbers": packed_numbers,
    "colours": lambda mask: Image.fromarray(COLOURS[mask]),
    "colours on nothing": lambda mask: Image.fromarray(
        np.dstack([COLOURS[mask] + 255 * (mask == 0)[..., None], 255 * (mask > 0)]).astype(np.uint8)
    ),
    "twice the size": lambda mask: Image.fromarray(mask.repeat(2, 0).repeat(2, 1)),
}
OF_ONE_CLASS = {
    "0 and 255": lambda mask: Image.fromarray(mask * 255),
    "one bit": lambda mask: Image.fromarray(mask > 0),
    "white of 16 bits": lambda mask: Image.fromarray(mask.astype(np.uint16) * 65535),
    "white in colour": lambda mask: Image.fromarray(mask * 255).convert("RGB"),
    "white through a palette": lambda mask: Image.fromarray(mask * 255).convert("P"),
    "white first in a palette": lambda mask: with_palette([255] * 3 + [0] * 3)(1 - mask),
    "alpha alone": lambda mask: Image.fromarray(np.dstack([0 * mask] * 3 + [mask * 255])),
    "smoothed": lambda mask: Image.fromarray(mask * 255).resize(
        (48, 48), Image.Resampling.BILINEAR
    ),
    "some as 1": lambda mask: Image.fromarray(mask * np.uint8(255 if mask[8, 3] else 1)),
}


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("way", [*WAYS, *OF_ONE_CLASS])
def test_a_mask_has_its_classes_however_it_was_saved(way, in_memory, tmp_path):
    classes = (1, 2) if way in WAYS else (1,)
    expected = imaging.write_masks(tmp_path, save=(WAYS | OF_ONE_CLASS)[way], classes=classes)
    found, names = masks_in(tmp_path, in_memory=in_memory)
    assert torch.equal(found, expected) and len(names) == len(classes) + 1


def test_a_jpeg_is_read_only_if_it_is_black_and_white(tmp_path):
    white = OF_ONE_CLASS["0 and 255"]
    expected = imaging.write_masks(tmp_path / "a", save=white, suffix="jpg", classes=(1,))
    assert torch.equal(masks_in(tmp_path / "a")[0], expected)
    for way in ("class numbers", "shades", "colours"):
        imaging.write_masks(tmp_path / way, save=WAYS[way], suffix="jpg")
        with pytest.raises(ValueError, match="save a PNG"):
            masks_in(tmp_path / way)


def test_255_beside_class_numbers_is_ignored_only_when_asked(tmp_path):
    def with_a_border(mask):
        return Image.fromarray(np.pad(mask[1:], ((1, 0), (0, 0)), constant_values=255))

    expected = imaging.write_masks(tmp_path, save=with_a_border)
    with pytest.raises(ValueError, match=r"data\.ignore=255"):
        masks_in(tmp_path)
    expected[:, 0] = -1
    assert torch.equal(masks_in(tmp_path, ignore=255)[0], expected)


def test_sites_may_save_one_class_in_unlike_ways_but_not_several(tmp_path):
    ways = {"a": WAYS["class numbers"], "b": OF_ONE_CLASS["0 and 255"], "c": WAYS["a palette"]}
    each = [imaging.write_masks(tmp_path / s, save=way, classes=(1,)) for s, way in ways.items()]
    assert torch.equal(masks_in(tmp_path)[0], torch.cat(each))
    for way in ("shades", "colours"):
        imaging.write_masks(tmp_path / "d", save=WAYS[way])
        with pytest.raises(ValueError, match="save all of them in one way"):
            masks_in(tmp_path)


def test_a_codebook_names_the_numbers_and_ignores_the_rest(tmp_path):
    expected = imaging.write_masks(tmp_path / "set")
    (book := tmp_path / "book.yaml").write_text("columns: {class: [background, liver]}")
    found, names = masks_in(tmp_path / "set", codebook=str(book))
    assert torch.equal(found, expected.where(expected < 2, -1)) and names[1] == "liver"


def test_images_of_unlike_sizes_keep_their_masks_in_place(tmp_path):
    imaging.write_masks(tmp_path)
    for i, size in enumerate([(48, 16), (16, 32), (64, 64)]):
        for kind in ("images", "masks"):
            path = tmp_path / kind / f"{i:03d}.png"
            Image.open(path).resize(size, Image.Resampling.NEAREST).save(path)
    photo = Image.open(path := tmp_path / "images/000.png").rotate(90, expand=True)
    (tags := Image.Exif())[274] = 6  # it is to be shown turned back
    path.unlink(), photo.save(path.with_suffix(".JPG"), exif=tags, quality=100)
    data = segmentation(str(tmp_path), 0, test_fraction=0)
    x, y = data.rows(slice(None))
    assert x.shape == (20, 1, 16, 16)
    assert all(np.corrcoef(a.flatten(), b.flatten())[0, 1] > 0.9 for a, b in zip(x, y, strict=True))


def test_a_bad_pair_is_named_and_costs_only_itself(tmp_path, caplog):
    expected = imaging.write_masks(tmp_path)
    (tmp_path / "masks/000.png").unlink()
    (tmp_path / "masks/001.png").write_bytes(b"")
    (path := tmp_path / "images/002.png").write_bytes(path.read_bytes()[:90])
    Image.new("L", (16, 30)).save(tmp_path / "masks/003.png")
    (tmp_path / "masks/004.png").rename(tmp_path / "masks/004_mask.PNG")
    (tmp_path / "masks/Thumbs.db").write_text("stray")
    assert torch.equal(masks_in(tmp_path)[0], expected[4:])
    for words in ("no mask, and are left out: 000.png", "001.png (its mask", "002.png (", "16x30"):
        assert words in caplog.text


def test_volumes_are_read_in_one_orientation_whatever_their_files_have(tmp_path):
    expected = imaging.write_volumes(tmp_path)
    bare = nibabel.load(path := tmp_path / "masks/001.nii.gz")
    nibabel.save(nibabel.Nifti1Image(bare.get_fdata(), np.eye(4)), path)
    turned = nibabel.load(path := tmp_path / "masks/002.nii.gz").as_reoriented(
        [[2, 1], [1, -1], [0, 1]]
    )
    nibabel.save(turned, path)
    (tmp_path / "images/003.nii.gz").rename(tmp_path / "images/003_0000.nii.gz")
    (
        (tmp_path / "images").rename(tmp_path / "imagesTr"),
        (tmp_path / "masks").rename(tmp_path / "labelsTr"),
    )
    x, y = segmentation(str(tmp_path), 0, test_fraction=0).rows(slice(None))
    assert torch.equal(y.long(), expected)
    images = np.stack([image for image, _ in imaging.shapes(10, (12, 10, 8))]).reshape(10, -1)
    standard = (images - images.mean(1)[:, None]) / images.std(1)[:, None]
    assert x.flatten(1).numpy() == pytest.approx(standard, abs=1e-5)


@pytest.mark.parametrize(
    ("shift", "factor", "cause"), [(30, 1, "another grid"), (0, 0.4, "fractions")]
)
def test_a_volumes_mask_that_does_not_fit_is_refused(shift, factor, cause, tmp_path):
    imaging.write_volumes(tmp_path, 2)
    for path in (tmp_path / "masks").iterdir():
        mask = nibabel.load(path)
        moved = mask.affine + shift * np.eye(4, k=3)
        nibabel.save(nibabel.Nifti1Image(mask.get_fdata() * factor, moved), path)
    with pytest.raises(ValueError, match=cause):
        masks_in(tmp_path)


NAMES = ["cyst", "edema", "mass"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = imaging.write_labelled("set/scans é")
    return pd.DataFrame(labels.values(), columns=NAMES).assign(file=list(labels))[["file", *NAMES]]


def read(labels="t.csv", test_fraction=0, **keys):
    return image_folder("set", 8, test_fraction, 0, labels=labels, **keys)


def joined(frame, separator):
    lists = [[name for name in NAMES if row[name]] for _, row in frame.iterrows()]
    return frame[["file"]].assign(labels=[separator.join(e) if separator else e for e in lists])


TABLES = {
    "columns": lambda t: t,
    "floats": lambda t: t.astype(dict.fromkeys(NAMES, float)),
    "words": lambda t: t.replace({0: "No", 1: "YES"}),
    "crosses": lambda t: t.replace({0: "", 1: "x"}),
    "the file last": lambda t: t[[*NAMES, "file"]].rename(columns={"file": "Scan"}),
    "no suffix, and so no zeros": lambda t: t.assign(file=range(len(t))),
    "another suffix": lambda t: t.assign(file=t.file.str.replace("png", "DCM")),
    "Windows' paths": lambda t: t.assign(file="C:\\data\\scans é\\" + t.file),
    "a Mac's accents": lambda t: t.assign(file=unicodedata.normalize("NFD", "./scans é/") + t.file),
    "moved since": lambda t: t.assign(file="old/" + t.file),
    "a row twice": lambda t: pd.concat([t, t[:2]]),
    "a row's number": lambda t: t.reset_index(),
    **{f"a list with {s!r}": lambda t, s=s: joined(t, s) for s in ("|", "; ", ", ", None)},
}


@pytest.mark.parametrize("way", TABLES)
def test_a_table_gives_its_labels_however_it_was_saved(way, table):
    TABLES[way](table).to_csv("t.csv", index=False)
    data = read()
    assert (data.task, data.classes) == ("multilabel", NAMES)
    assert data.y.tolist() == table[NAMES].values.tolist()


def test_a_workbook_in_any_order_goes_with_the_right_images(table):
    table.sample(frac=1, random_state=0).to_excel("set/t.xlsx", index=False)
    data = read("t.xlsx")
    light = data.x.unfold(2, 4, 4).unfold(3, 4, 4).mean((4, 5)).flatten(1)
    assert ((light[:, :3] - light[:, 3:] > 0.5) == data.y).double().mean() > 0.9


def test_one_label_for_each_is_a_class_even_with_a_comma_in_it(table):
    labels = np.where(table.cyst, "Pneumonia, viral", "No Finding")
    table[["file"]].assign(age=range(40), diagnosis=labels).to_csv("t.csv", index=False)
    data = read()
    assert (data.classes, data.y.tolist()) == (["No Finding", "Pneumonia, viral"], list(table.cyst))


def test_a_row_for_each_label_or_one_hot_columns_are_read_when_asked(table):
    table.melt("file").query("value == 1")[["file", "variable"]].to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match=r"different labels.*data\.multilabel=true"):
        read()
    assert read(multilabel=True).y.sum(0).tolist() == table[NAMES].sum().tolist()
    table[["file", "cyst"]].assign(other=1 - table.cyst).to_csv("t.csv", index=False)
    assert read(multilabel=False).y.tolist() == (1 - table.cyst).tolist()


def test_a_gap_among_zeros_is_unknown_and_so_is_a_code_that_is_named(table):
    table = table.astype(object)
    table.loc[0, "cyst"], table.loc[1, "mass"] = "", -1
    table.to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match=r"row 3 .* '-1' for 'mass'.*data\.missing"):
        read()
    assert (read(missing=[-1]).y == -1).nonzero().tolist() == [[0, 0], [1, 2]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.assign(age=range(40, 80)), "say which columns.*'age' has '40' on row 2"),
        (lambda t: t[["file"]].assign(label=None), "'label' of t.csv has no labels"),
        (lambda t: t.assign(file="x" + t.file), "no cell of t.csv names one of the images"),
        (lambda t: t[["file"]].assign(size=np.arange(40) / 7), "fractions"),
        (lambda t: t.rename(columns=t.iloc[0].to_dict())[1:].iloc[:, :2], "no header"),
    ],
)
def test_a_table_that_is_unclear_is_refused(change, cause, table):
    change(table).to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match=cause):
        read()


def test_a_name_that_two_folders_have_needs_its_folder(table, caplog):
    imaging.write_labelled("set/more", 2)
    table.to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match="could be several files"):
        read()
    table.loc[:1, "file"] = ["scans é/0000.png", "gone/0001.png"]
    table.to_csv("t.csv", index=False)
    assert read().length == 39 and "gone/0001.png (row 3)" in caplog.text


@pytest.mark.parametrize("private", [False, True])
def test_a_patients_images_stay_on_one_side(private, table):
    table.assign(patient_id=np.arange(40) // 4).to_csv("t.csv", index=False)
    Path("book.yaml").write_text(f"columns: {{class: {NAMES}}}")
    keys = {"is_private": True, "codebook": "book.yaml"} if private else {}
    sides = read(test_fraction=0.3, val_fraction=0.3, in_memory=False, **keys).sides()
    patients = [set(x.numbers // 4) for x, _ in sides.values()]
    assert len(patients) == 3 and sum(map(len, patients)) == 10


def test_so_they_do_by_a_pattern_in_their_names(tmp_path):
    imaging.write_masks(tmp_path, 60)
    sides = segmentation(str(tmp_path), 0, val_fraction=0.2, group=r"(\d\d)\d\.png").sides()
    assert [len(set(x.numbers // 10)) for x, _ in sides.values()] == [4, 1, 1]


def test_a_folders_own_split_is_kept(tmp_path):
    for name, count in (("train", 20), ("Val", 6), ("test", 9)):
        imaging.write_classes(tmp_path / "classes" / name, count)
        imaging.write_masks(tmp_path / "masks" / name, count)
    for data in (
        image_folder(str(tmp_path / "classes"), 8, 0.2, 0),
        segmentation(str(tmp_path / "masks"), 0),
    ):
        assert [len(y) for _, y in data.sides().values()] == [20, 6, 9]
