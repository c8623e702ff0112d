"""Files as offices publish them: each gives the clean table, or a message that names the cause."""

import bz2
import csv
import gzip
import lzma
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import jaxsae
from jaxsae import InputError, read_table
from jaxsae.files.writing import write_table

CLEAN = "area,y,N\na,1.5,10\nb,2.25,20\nc,4,35\n"
TABLE = pd.DataFrame({"area": list("abc"), "y": [1.5, 2.25, 4], "N": [10, 20, 35]})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, name="t.csv", **options):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return read_table(name, **options)


def said(frame):
    return " ".join(frame.attrs["notes"])


def assert_clean(frame):
    found = frame[list(TABLE)].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, TABLE, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.replace("N\n", "N\nCounty,Estimate!!Mean,Persons under 5\n"), "second header"),
        (CLEAN.replace("c,4", "area,y,N\nc,4"), "the header again in t.csv, in rows 4"),
        (CLEAN + "\nSource: a census\nProvisional\n", "footnotes in t.csv, in rows 6, 7"),
        ('"area" "y" "N"\n"1" "a" 1.5 10\n"2" "b" 2.25 20\n"3" "c" 4 35\n', "row names"),
        ('"area"\t"y"\t"N"\n7\t"a"\t1.5\t10\n9\t"b"\t2.25\t20\n2\t"c"\t4\t35\n', "row names"),
        ("area;y;N\na;150%;10\nb;225 %;20\nc;400,0%;35\n", "'y' is in percents"),
        ("area,y,N\na,$1.50,10\nb,$2.25,20\nc,$4,35\n", ""),
    ],
)
def test_rows_and_signs_that_are_not_data(content, note):
    frame = read(content)
    assert_clean(frame)
    assert note in said(frame) and len(frame.attrs["notes"]) == bool(note)


def test_a_first_row_of_markers_is_no_second_header():
    frame = read("area,y,N\nz,Suppressed,Suppressed\n" + CLEAN[9:])
    with pytest.raises(InputError, match=r"'Suppressed'\) in 1 row \(2\)"):
        jaxsae.direct(frame, "y", "area")


@pytest.mark.parametrize("delimiter", ",\t|")
def test_points_that_may_part_thousands_are_refused_unless_the_file_settles_them(delimiter):
    text = "area,y\na,29.680\nb,14.160\n".replace(",", delimiter)
    with pytest.raises(InputError, match=r"'29\.680'.*--decimal"):
        read(text)
    assert list(read(text, decimal=",").y) == [29680, 14160]
    assert not said(read(text + f"c{delimiter}0.431\n"))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_files(pack):
    assert_clean(read(pack(CLEAN.encode()), "t.csv.gz"))
    with pytest.raises(InputError, match="unpacked"):
        read(pack(b"1,2\n" * 10**6), "t.csv.gz", max_file_mb=1)


def test_a_zip_of_one_file_is_read_and_one_of_two_is_not():
    TABLE.to_stata("t.dta", write_index=False)
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.dta", "folder/t.dta")
        archive.writestr("__MACOSX/folder/._t.dta", "")
    assert_clean(read_table("t.zip"))
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(InputError, match=r"several files.*Unpack"):
        read_table("t.zip")


def test_a_very_long_field():
    before = csv.field_size_limit()
    assert len(read(f'area,shape\na,"{"1 2, " * 40_000}"\n')["shape"].iloc[0]) == 199_999
    assert csv.field_size_limit() == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1251", "sav", "dta"])
def test_a_file_keeps_the_encoding_that_it_shows(encoding):
    table = pd.DataFrame({"area": ["Тверь"], "y": [1.0]})
    name = "t.csv" if "-" in encoding or "cp" in encoding else f"t.{encoding}"
    if name == "t.csv":
        table.to_csv(name, index=False, encoding=encoding)
    else:
        getattr(pyreadstat, f"write_{encoding}")(table, name)
    assert list(read_table(name, encoding="cp1251").area) == ["Тверь"]


def transport(table, name="SURVEY"):
    pyreadstat.write_xport(table, "made.xpt", file_format_version=5, table_name=name)
    with open("made.xpt", "rb") as file:
        return file.read()


@pytest.mark.parametrize("encoding", [None, "latin-1", "cp1252"])
def test_statistical_files_in_a_code_page(encoding):
    table = pd.DataFrame({"area": ["Cordoba"], "y": [1.0]})
    content = transport(table).replace(b"Cordoba", b"C\xf3rdoba")
    assert list(read(content, "t.xpt", encoding=encoding).area) == ["Córdoba"]
    pyreadstat.write_por(table, "t.por")
    assert len(read_table("t.por", encoding=encoding)) == 1


def test_a_transport_file_that_is_cut_short_or_holds_two_sets():
    whole = transport(pd.DataFrame(np.arange(300.0).reshape(100, 3), columns=list("abc")))
    assert len(read(whole, "t.xpt")) == 100
    for content, cause in [
        (whole[:-803], "cut short"),
        (whole[:-800], "cut short"),
        (whole + transport(TABLE, "CENSUS")[240:], "2 data sets"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(content, "t.xpt")


def test_labelled_codes_are_quoted_only_where_they_count_as_numbers():
    table = pd.DataFrame({"area": 1, "y": [5, 7, 9, 41], "sex": [0, 1, 1, 0]})
    labels = {"y": {41: "Weiss nicht"}, "area": {1: "North"}, "sex": {0: "M", 1: "F"}}
    table.to_stata("t.dta", write_index=False, value_labels=labels)
    (note,) = jaxsae.direct(read_table("t.dta"), "y", "area").notes
    assert '41 ("Weiss nicht")' in note
    assert not jaxsae.direct(read_table("t.dta"), "sex", "area").notes
    named = read_table("t.dta", missing_codes={"y": 41})
    assert jaxsae.direct(named, "y", "area", missing="drop").estimate == [7]


def test_named_codes_become_missing_but_spare_the_labels():
    frame = read("area;y\n99;:\n2;99\n3;1,5\n4;2,5\n", text="area", missing_codes=[99, ":"])
    np.testing.assert_array_equal(frame.y, [np.nan, np.nan, 1.5, 2.5])
    assert frame.area.iloc[0] == "99" and "2 of its cells" in said(frame)
    with pytest.raises(InputError, match="no column 'z'"):
        read(CLEAN, missing_codes={"z": 9})


def test_long_codes_beside_a_null_stay_distinct():
    codes = [10**16 + 1, 10**16 + 2, None]
    pq.write_table(pa.table({"area": codes, "y": [1.0, 2, 3], "k": [1, None, 3]}), "t.parquet")
    frame = read_table("t.parquet")
    assert list(frame.area[:2]) == [str(code) for code in codes[:2]] and frame.k.dtype == float


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book, book.active


def test_merged_cells_are_filled_and_escapes_undone():
    book, page = workbook(["area", "y"], ["a_x000D_", 1], [None, 2], ["a", 3], ["b", "29.680"])
    page.merge_cells("A2:A3")
    book.save("t.xlsx")
    with pytest.raises(InputError, match=r"'29\.680'"):
        read_table("t.xlsx")
    frame = read_table("t.xlsx", decimal=".")
    assert list(frame.area) == list("aaab") and "Merged" in said(frame)


def test_uncalculated_formulas_are_named_once_their_column_is_used():
    book, _ = workbook(["area", "y", "z"], ["a", 1, "=B2*2"], ["a", 3, "=B3*2"])
    book.save("t.xlsx")
    assert jaxsae.direct(read_table("t.xlsx"), "y", "area").estimate == [2]
    with pytest.raises(InputError, match="'C2', 'C3' were never calculated"):
        jaxsae.direct(read_table("t.xlsx"), "z", "area")


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_formatted_cell_far_away_takes_no_memory():
    book, page = workbook(["area", "y"], *[["a", row] for row in range(1000)])
    page["XFD1"].number_format = page["XFD900000"].number_format = "0.00"
    book.save("t.xlsx")
    frame, peak = peak_bytes(lambda: read_table("t.xlsx"))
    assert frame.shape == (1000, 2) and peak < 10e6


def long_table():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(0, 500, (30_000, 4)).round(4), columns=list("wxyz"))
    return table.assign(area=generator.choice(list("abc"), len(table)), id=table.index + 1)


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
def test_a_long_file_takes_memory_in_step_with_its_size(dialect):
    content = long_table().to_csv(index=False, **dialect).encode()
    frame, peak = peak_bytes(lambda: read(content))
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), long_table(), check_dtype=False)
    assert peak < 8 * len(content)


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [("y", "1.234,5", 1234.5), ("y", "1.234", 1234), ("id", "1.000", 1000), ("y", ":", None)],
)
def test_what_comes_late_in_a_long_file_is_read_as_if_it_came_early(column, cell, value):
    table = long_table()[:4000].astype(str).replace(r"\.", ",", regex=True)
    table.loc[3500, column] = cell
    frame = read(table.to_csv(index=False, sep=";"))
    if value is not None:
        assert frame[column][3502] == value
    else:
        with pytest.raises(InputError, match=r"\(':'\) in 1 row \(3502\)"):
            jaxsae.direct(frame, "y", "area")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_awkward_labels_are_written_whole(suffix):
    table = pd.DataFrame({"area": [1, "2A", "a\r=1+1", "_x0041_"], "y": [1.5, 2, 3, 4]})
    write_table(table, f"t.{suffix}")
    assert list(read_table(f"t.{suffix}", text="area").area) == list(table.area.map(str))


UNDER_A_CAP = """
import resource, formulaic, pandas, pyarrow.compute, pyarrow.parquet, pyreadstat, jaxsae
table = pandas.DataFrame({"y": 1.0, "x": range(3000), "z": range(3000)})
fit = lambda terms: jaxsae.fay_herriot(f"y ~ {terms}", table, variance=1.0)
read = lambda name: jaxsae.read_table(name, max_file_mb=2)
spent = resource.getrusage(resource.RUSAGE_SELF)
resource.setrlimit(resource.RLIMIT_CPU, (int(spent.ru_utime + spent.ru_stime) + 10,) * 2)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + (3 << 30),) * 2)
formulas = "I(x + I(9)**999999999)", "(x + z)**40", "(x + z)^40", "*".join("xz" * 20), "C(x):C(z)"
names = "numbers.parquet", "text.parquet", "t.zsav", "t.gz"
for work, given in [*((fit, f) for f in formulas), *((read, name) for name in names)]:
    try:
        work(given)
    except jaxsae.InputError as error:
        assert "damaged" not in str(error), error
    else:
        raise SystemExit(given)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs limits on a process")
def test_refusals_past_a_limit_are_quick_and_small():
    numbers = pd.DataFrame(np.ones((50_000, 10)), columns=list("abcdefghij"))
    numbers.to_parquet("numbers.parquet")
    pyreadstat.write_sav(numbers, "t.zsav", compress=True)
    repeated = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"text": repeated}), "text.parquet", store_schema=False)  # 10 GB
    with open("t.gz", "wb") as file:
        file.write(gzip.compress(b"1,2\n" * 10**6) * 2000)  # 8 GB
    subprocess.run([sys.executable, "-c", UNDER_A_CAP], check=True)
