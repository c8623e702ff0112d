"""Files as people save them give the same table as a clean one."""

import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from jaxsae import InputError, read_table
from jaxsae.files.writing import replacing, write_table

TABLE = pd.DataFrame(
    {"area": ["01", "Côte d'Or", "NA"], "income": [1234.5, -0.25, 1_000_000], "n": [1200, 3, 45]}
)
CLEAN = "area,income,n\n01,1234.5,1200\nCôte d'Or,-0.25,3\nNA,1000000,45\n"
EUROPEAN = "area;income;n\n01;1.234,5;1.200\nCôte d'Or;-0,25;3\nNA;1.000.000;45\n"


def assert_reads(path, **options):
    pd.testing.assert_frame_equal(
        read_table(path, text=["area"], **options).reset_index(drop=True), TABLE, check_dtype=False
    )


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace(".", "\u00a0"),
        "sep=;\r\n" + EUROPEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
        "Survey of 2024, by area\n\n" + CLEAN,
        "Title,,,,,\n" + "".join(f",{line},,\n,,,,,\n" for line in CLEAN.splitlines()),
    ],
)
def test_text_files(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert_reads(tmp_path / "t.csv")


WRITERS = {
    "xlsx": lambda path: TABLE.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda path: TABLE.set_index("area").to_parquet(path),
    "dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, suffix):
    WRITERS[suffix](tmp_path / f"t.{suffix}")
    assert_reads(tmp_path / f"t.{suffix}")


def test_workbooks_keep_padded_codes_and_ask_which_sheet(tmp_path):
    book = openpyxl.Workbook()
    for page in (book.active, book.create_sheet("census")):
        page.append(["area", "N"])
        page.append([1, 10])
        page["A2"].number_format = "000"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"several sheets.*--sheet"):
        read_table(tmp_path / "t.xlsx")
    assert list(read_table(tmp_path / "t.xlsx", sheet="census").area) == ["001"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"area;n\na;1.200\nb;3\n", "--decimal"),
        (b"area\tn\na\t1,200\nb\t3\n", "--decimal"),
        (b"area,y\na,1,5\nb,2\nc,3\n", "Rows 2 of t.csv have more fields"),
        (b'area,y\n"a,1\nb,2\n', "stray quotation mark"),
        (b"area,y,y\na,1,2\n", "two columns called 'y'"),
        ("area,y\n\u041c\u0438\u043d\u0441\u043a,1\n".encode("cp1251"), "--encoding"),
        ("area,y\n東京都,1\n".encode("cp932"), "--encoding"),
        ("area,y\nCôte,1\n".encode() + b"\xe9,2\n", "--encoding"),
        (b"area,y\n", "no rows"),
        (b"\n\n", "is empty"),
        (b"PK\x03\x04 not a workbook", "damaged"),
    ],
)
def test_what_cannot_be_read_safely_says_why(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv")


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "t.csv").write_text("area;n\na;1.200\n")
    assert [read_table(tmp_path / "t.csv", decimal=mark).n.iloc[0] for mark in ".,"] == [1.2, 1200]
    with pytest.raises(InputError, match="--max-file-mb"):
        read_table(tmp_path / "t.csv", max_file_mb=1e-6)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    WRITERS["xlsx"](tmp_path / "t.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxsae\[files\]'"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_labels_never_become_formulas(tmp_path, suffix):
    table, path = (
        pd.DataFrame({"area": ["=1+1", "@a", "-b", "'quoted", "007"], "y": [-1.5, 2, 3, 4, 0.125]}),
        tmp_path / f"t.{suffix}",
    )
    write_table(table, path, ["a note"])
    pd.testing.assert_frame_equal(
        read_table(path, text="area").reset_index(drop=True), table, check_dtype=False
    )
    if suffix == "csv":
        assert path.read_text().splitlines()[1] == "'=1+1,-1.5"
    if suffix == "xlsx":
        assert openpyxl.load_workbook(path).active["A2"].data_type == "s"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
