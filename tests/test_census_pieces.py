"""A census that is read in pieces gives what the whole table gives."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import jaxsae
from jaxsae.files import text_pieces
from jaxsae.files.pieces import LargeFile

# Each column has cells of a usual kind, and a few that could change how all of it is read.
USUAL = (
    ["1", "2", "30"],
    ["1.5", "22.25", "-3"],
    ["1,5", "22,25", "7"],
    ["29.680", "1.250", "3.000"],
    ["north", "south", "east"],
    ["yes", "no"],
    ["01", "02", "10"],
    ["12%", "3.5%"],
)
RARE = ["", "NA", "2A", "0.5", "0,5", "1.234.567", '24" screen', "two\nlines", "a;b,c", "é", ":"]


def random_file(generator):
    rows = int(generator.integers(40, 120))
    columns = {"area": generator.choice(["01", "02", "3"], rows).tolist()}
    for number in range(generator.integers(1, 4)):
        cells = generator.choice(USUAL[generator.integers(len(USUAL))], rows).tolist()
        for _ in range(generator.integers(3)):
            cells[generator.integers(rows)] = RARE[generator.integers(len(RARE))]
        columns[f"x{number}"] = cells
    text = io.StringIO()
    ending = generator.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=generator.choice(list(",;\t")), lineterminator=ending)
    writer.writerows([list(columns), *zip(*columns.values(), strict=True)])
    content = text.getvalue().replace('"24"" screen"', '24" screen')
    return content.encode(generator.choice(["utf-8", "cp1252"]))


def cells_of(frames):
    """Each column's values, or the fault that its use would raise."""
    try:
        frames = list(frames())
    except jaxsae.InputError as error:
        return str(error)
    faults = frames[-1].attrs.get("faults", {})
    return {
        name: name in faults or [None if pd.isna(v) else v for frame in frames for v in frame[name]]
        for name in frames[0]
    }


@pytest.mark.parametrize("seed", range(150))
def test_any_table_cut_anywhere_reads_as_it_does_whole(seed, tmp_path, monkeypatch):
    generator = np.random.default_rng(seed)
    (path := tmp_path / "census.csv").write_bytes(random_file(generator))
    whole = cells_of(lambda: [jaxsae.read_table(path, text=["area"])])
    monkeypatch.setattr(text_pieces, "PIECE_BYTES", int(generator.integers(30, 400)))
    monkeypatch.setattr(text_pieces, "HEAD", 20)
    assert cells_of(lambda: LargeFile(path).pieces(["area"], None, [])) == whole


def test_an_inch_mark_does_not_stop_the_cutting(tmp_path, monkeypatch):
    rows = ["a,1,plain"] * 500
    rows[40] = 'a,1,24" screen'
    (path := tmp_path / "census.csv").write_text("\n".join(["area,x,owns", *rows]))
    monkeypatch.setattr(text_pieces, "PIECE_BYTES", 300)
    monkeypatch.setattr(text_pieces, "HEAD", 20)
    sizes = [len(piece) for piece in LargeFile(path).pieces(["area"], None, [])]
    assert sum(sizes) == 500
    assert max(sizes) < 70


def ages():
    generator = np.random.default_rng(0)
    youngest = np.repeat([20, 20, 20, 40, 20, 20], 200)  # nobody in d is under 40
    census = pd.DataFrame(
        {"area": np.repeat(list("abcdef"), 200), "age": generator.integers(youngest, 80)}
    )
    sample = census.groupby("area").sample(15, random_state=0)
    noise = generator.normal(size=90) + np.repeat(generator.normal(size=6), 15)
    return sample.assign(y=10.0 * (sample.age // 20) + noise), census


def fitted(sample, census, **options):
    options |= {"transform": None, "replicates": 0}
    return jaxsae.ebp("y ~ C(age // 20)", sample, "area", census, **options)


@pytest.mark.parametrize("layout", [{"row_group_size": 200}, {"partition_cols": ["area"]}])
def test_parquet_by_area_keeps_the_samples_levels(layout, tmp_path):
    sample, census = ages()
    census.to_parquet(tmp_path / "census.parquet", index=False, **layout)
    found = fitted(sample, tmp_path / "census.parquet")
    assert list(found.areas) == list("abcdef")
    np.testing.assert_allclose(found.estimate, fitted(sample, census).estimate)


def test_a_level_that_only_the_census_has_is_named():
    sample, census = ages()
    with pytest.raises(jaxsae.InputError, match="age"):
        fitted(sample, census.assign(age=census.age.mask(census.index == 600, 85)))


def test_an_area_that_loses_many_census_rows_is_doubted():
    sample, census = ages()
    census["age"] = census.age.mask((census.index < 90) | (census.index == 300))
    fit = fitted(sample, census, missing="drop")
    assert fit.status.tolist() == ["census rows left out"] + ["ok"] * 5
