"""Tables as people save them give the clean file's numbers, or a message that names the cause."""

import datetime
import os
import unicodedata
import zipfile

import openpyxl
import pytest

import motlang as mot
from motlang.files import limits

LOSSES, WEIGHTS = [0, 1250.5, -40, 25000], [0.6, 0.25, 0.1, 0.05]
CLEAN = "region,loss,probability\nZürich,0,0.6\nnorth,1250.5,0.25\nsouth,-40,0.1\nwest,25000,0.05\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [
    ["region", "loss", "probability"],
    *map(list, zip(["Zürich", "north", "south", "west"], LOSSES, WEIGHTS)),
]
USUAL = 'values = "loss", weights = "probability"'


@pytest.fixture
def read(tmp_path):
    def read(content=None, keys=USUAL, name="t.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        model = f'format = 1\nminimize = "x == x"\n[variables]\nx = {{ file = "{name}", {keys} }}'
        (tmp_path / "m.toml").write_text(model, encoding="utf-8")
        return mot.read_model(tmp_path / "m.toml").variables[0]

    return read


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


def assert_clean(variable):
    assert variable.values.tolist() == LOSSES
    assert variable.weights == pytest.approx(WEIGHTS, abs=1e-15)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "shift-jis": CLEAN.replace("Zürich", "表示").encode("cp932"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1250,5", "1.250,5").replace("25000", "25.000"),
    "thousands spaces": GERMAN.replace("1250", "1\xa0250").encode("cp1252"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"').replace("25000", '"25,000"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "header case": CLEAN.replace("loss,probability", " LOSS ,Probability "),
    "title": "Flood losses, by region\n\nExported,2024\n" + CLEAN,
    "blank rows": CLEAN.replace("\nnorth", "\n\n  \n,,\nnorth") + ",,\n\n",
    "empty column": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "line break in a cell": CLEAN.replace("north", '"far\nnorth, really"'),
    "percent": "loss;probability\n0;60%\n1250,5;25 %\n-40;10,0%\n25000;5%",
    "currency": CLEAN.replace("1250.5", '"$1,250.50"').replace("-40", "($40)"),
    "minus signs": CLEAN.replace("-40", "−４０"),
    "trailing minus": CLEAN.replace("-40", "40-"),
}
REFUSED = {
    "row 3, column 'loss': 'n/a' is not a number": CLEAN.replace("1250.5", "n/a"),
    "row 3, column 'loss': the cell is empty": CLEAN.replace("1250.5", ""),
    "row 3, column 'loss': 'nan' is not a finite": CLEAN.replace("1250.5", "nan"),
    "'1_250' is not a number": CLEAN.replace("1250.5", "1_250"),
    "'10²' is not a number": CLEAN.replace("1250.5", "10²"),
    "row 4, column 'probability': the weight -0.1 is negative": CLEAN.replace("0.1", "-0.1"),
    "row 3: it has more cells": CLEAN.replace("1250.5", "1250,5"),
    "row 5, column 'probability': the cell is empty": CLEAN.replace(",0.05", ""),
    "row 6, column 'loss': the cell is empty": CLEAN + "Source: the river board\n",
    "row 2, column 'loss': 'EUR' is not": CLEAN.replace("\nZ", "\n,EUR,share\nZ"),
    "row 6, column 'loss': this looks like a row of totals": CLEAN + "Total,26210.5,1\n",
    "row 6.* row of totals": CLEAN + ",26210.5,1\n",
    "row 3: .*quotation marks": CLEAN.replace("north", '"north'),
    "no column 'loss'; did you mean 'losses'": CLEAN.replace("loss", "losses"),
    "2 columns named 'loss'": CLEAN.replace("region", "loss"),
    "no rows of data": "loss,probability\n",
    "is empty": "",
    "'1.250' may be 1.25 or 1250": "loss;probability\n1.250;1\n7;3\n",
    "'1,250' may be 1250 or 1.25": 'loss,probability\n"1,250",1\n7,3\n',
    "does not fit the decimal mark": "loss;probability\n1,5;1\n2.5;3\n",
    "'40' has no percent sign": "loss,probability\n1,60%\n2,40\n",
    "mixes the units": "loss,probability\n$1,1\n€2,1\n",
    "not valid utf-16": CLEAN.encode("utf-16")[:-1],
    "old or encrypted Excel": b"\xd0\xcf\x11\xe0" + bytes(100),
    "not a readable .xlsx": b"PK\x03\x04" + bytes(100),
}


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_clean_result(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize("message", REFUSED)
def test_faults_are_named(read, message):
    with pytest.raises(mot.ModelError, match=rf"m\.toml: variables\.x: .*t\.csv.*{message}"):
        read(REFUSED[message])


def test_options_settle_what_is_ambiguous(read):
    unclear = "loss;probability\n1.250;1\n7;3\n"
    assert read(unclear, f'{USUAL}, decimal = ","').values.tolist() == [1250, 7]
    assert read(unclear, f'{USUAL}, decimal = "."').values.tolist() == [1.25, 7]
    assert_clean(read(CLEAN + "Total,26210.5,1\n", f"{USUAL}, totals = true"))
    assert read(CLEAN + "Total,26210.5,1\n", f"{USUAL}, totals = false").size == 5


def test_another_column_may_prove_the_decimal_mark(read):
    assert read("loss;probability\n1.250;0,5\n7;0,5\n").values.tolist() == [1250, 7]
    assert read("loss,probability\n1.250,1\n7,1\n").values.tolist() == [1.25, 7]


def test_a_single_column_may_have_decimal_commas(read):
    assert read("Loss\n\nloss\n1,5\n2,25\n", 'values = "loss"').values.tolist() == [1.5, 2.25]


def test_a_total_loss_is_no_row_of_totals(read):
    text = "damage,loss,probability\nnone,0,0.7\npartial,50,0.2\ntotal,100,0.1\n"
    assert read(text).values.tolist() == [0, 50, 100]


def test_labels_need_a_known_code_page(read):
    legacy, regions = CLEAN.encode("cp1252"), ["Zürich", "north", "south", "west"]
    with pytest.raises(mot.ModelError, match=r"row 2, column 'region'.*not UTF-8.*encoding"):
        read(legacy, 'values = "region"')
    assert list(read(legacy, 'values = "region", encoding = "cp1252"').values) == regions
    assert list(read(unicodedata.normalize("NFD", CLEAN), 'values = "region"').values) == regions
    russian = "Город,n\nОмск,1\n".encode("cp1251")
    assert list(read(russian, 'values = "город"').values) == ["Омск"]


def test_a_slip_in_spelling_does_not_split_a_group(read):
    text = "region\nnorth\nsouth\nNorth.\n"
    with pytest.raises(mot.ModelError, match=r"row 4.*'North\.' may be a slip for 'north'"):
        read(text, 'samples = "region"')
    assert read(text, 'samples = "region", exact_labels = true').size == 3


def test_codes_are_labels_only_on_request(read):
    assert list(read("code\n007\n010\n", 'labels = "code"').values) == ["007", "010"]
    with pytest.raises(mot.ModelError, match="'12 kg' is not a number"):
        read("load\n12 kg\n15 kg\n", 'values = "load"')


def test_workbooks(read, workbook):
    workbook(
        notes=[["Made by the river board"]], data=[["Losses"], [], *([None, *r] for r in ROWS)]
    )
    assert_clean(read(name="t.xlsx"))
    workbook(data=[ROWS[0], *([str(cell).replace(".", ",") for cell in row] for row in ROWS[1:])])
    assert_clean(read(name="t.xlsx"))
    workbook(data=[["day"], [datetime.date(2024, 2, 1)]])
    assert list(read(keys='labels = "day"', name="t.xlsx").values) == ["2024-02-01"]


def test_two_sheets_that_fit_need_a_choice(read, workbook):
    workbook(old=ROWS[:2], new=ROWS)
    with pytest.raises(mot.ModelError, match="sheets 'old' and 'new' all fit"):
        read(name="t.xlsx")
    assert_clean(read(keys=f'{USUAL}, sheet = "New"', name="t.xlsx"))
    with pytest.raises(mot.ModelError, match="no sheet 'newer'; did you mean 'new'"):
        read(keys=f'{USUAL}, sheet = "newer"', name="t.xlsx")


def test_a_row_of_formulas_without_values_is_not_dropped(read, workbook):
    workbook(data=[*ROWS, [None, "=B2*2", "=C2"]])
    with pytest.raises(mot.ModelError, match=r"row 6.*'=B2\*2' has no saved value"):
        read(name="t.xlsx")


def test_limits(read, workbook, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 100_000)
    with pytest.raises(mot.ModelError, match="the limit is 100,000"):
        read(CLEAN + " " * 100_000)
    with zipfile.ZipFile(workbook(data=ROWS), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(200_000))
    with pytest.raises(mot.ModelError, match="unpacks to more than"):
        read(name="t.xlsx")
    monkeypatch.setattr(limits, "TABLE_CELLS", 10)
    with pytest.raises(mot.ModelError, match="over 10 cells"):
        read(CLEAN)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_and_does_not_block(read, tmp_path):
    os.mkfifo(tmp_path / "t.csv")
    with pytest.raises(mot.ModelError, match="not a regular file"):
        read()
