"""CSV and JSON as people and spreadsheets save them: the clean file's plant, or a message with the cause."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from plant_files import MATRICES, octave_text

from hifoopy import load_plant


def table(M, delimiter=",", number="{:g}", mark=".", header=None, label=None, end="\n"):
    rows = [[number.format(entry).replace(".", mark) for entry in row] for row in M]
    if header:
        rows.insert(0, [header.format(j) for j in range(M.shape[1])])
    if label:
        rows = [
            [label.format(i - bool(header)) if i or not header else "", *row] for i, row in enumerate(rows)
        ]
    return "".join(delimiter.join(row) + end for row in rows)


def folder(path, **texts):
    for name, text in texts.items():
        (path / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


FORMS = {
    "byte-order mark": lambda M: table(M).encode("utf-8-sig"),
    "Excel's Unicode text": lambda M: table(M, "\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda M: table(M).encode("utf-16-be"),
    "code page": lambda M: table(M, header="é{}").encode("cp1252"),
    "old Mac": lambda M: table(M, end="\r"),
    "decimal commas": lambda M: table(M, ";", mark=","),
    "decimal commas and a header": lambda M: table(M, ";", mark=",", header="x{}"),
    "decimal commas and exponents": lambda M: table(M, ";", "{:.6E}", ","),
    "decimal commas and tabs": lambda M: table(M, "\t", mark=","),
    "decimal commas and spaces": lambda M: table(M, " ", mark=","),
    "quoted decimal commas": lambda M: table(M, number='"{:g}"', mark=","),
    "semicolons and points": lambda M: table(M, ";"),
    "declared delimiter": lambda M: "sep=;\n" + table(M, ";", mark=","),
    "aligned": lambda M: table(M, " ", "{:16.7e}"),
    "spaces after commas": lambda M: table(M, ", "),
    "thousands": lambda M: table(M, number='"{:,.4f}"'),
    "Fortran": lambda M: table(M, number="{:.6E}").replace("E", "D"),
    "typographic minus": lambda M: table(M).replace("-", "\u2212"),
    "blank lines and cells": lambda M: "\n,,\n" + table(M, end=",,\n\n"),
    "title and comment": lambda M: "# exported\nMy plant; version two\n" + table(M, header="x{}"),
    "row labels": lambda M: table(M, header="x{}", label="row{}"),
    "pandas": lambda M: table(M, header="{}", label="{}"),
    "pandas without an index": lambda M: table(M, header="{}"),
    "R": lambda M: table(M, header='"V{}"', label='"{}"'),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_csv_forms(form, tmp_path):
    plant = load_plant(folder(tmp_path, **{name: FORMS[form](M) for name, M in MATRICES.items()}))
    for name, matrix in MATRICES.items():
        assert_array_equal(getattr(plant, name), matrix)


@pytest.mark.parametrize(
    ("A", "B", "C", "expected"),
    [
        ("0,1\n2,3", "0,5\n1,5", "1,0", [[0, 5], [1, 5]]),
        ("0;1\n2;3", "0,5\n1,5", "1;0", [[0.5], [1.5]]),
        ("0\t1\n2\t3", "0\n1,5", "1\t0", [[0], [1.5]]),
        ("-0,5", "1,5", "1", [[1.5]]),
        ("-0.5", "1,5", "1", [[1, 5]]),
        ("0,1\n2,3", "4,5", "1\n0", [[4], [5]]),
    ],
)
def test_the_other_files_settle_what_a_comma_means(A, B, C, expected, tmp_path):
    assert load_plant(folder(tmp_path, a=A, b=B, c=C)).B.tolist() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": "-1", "B": "1,5", "C": "1"}, "B.csv, line 1: '1,5' is ambiguous"),
        ({"A": "0,5;1.234\n2;3"}, "A.csv, line 1: '1.234' is ambiguous"),
        ({"A": '0,"1,234"\n2,3'}, "A.csv, line 1: '1,234' is ambiguous"),
        ({"A": "0,1\n,3"}, "A.csv, line 2: a cell is empty"),
        ({"A": "0.5,1\n\n2"}, "A.csv, line 3: this row has length 1"),
        ({"C": "NA,NA\n1,0"}, "C.csv, line 1: 'NA' is not a real number"),
        ({"C": "#REF!,1\n1,0"}, "C.csv, line 1: '#REF!' is not a real number"),
        ({"C": "1+2i,0"}, r"'1\+2i' is not a real number"),
        ({"C": "x,y"}, "C.csv holds no numbers"),
        ({"B": "elevator,throttle\n0.5,\n1.25,"}, "B.csv, line 2: a cell is empty, in column 2 .'throttle'"),
        ({"B": "elevator;throttle\n0.5;\n1.25;"}, "in column 2 .'throttle'"),
        ({"B": "elevator\tthrottle\n0.5\t\n1.25\t"}, "in column 2 .'throttle'"),
        ({"B": "elevator,throttle\n,0.5\n,1.25"}, "in column 1 .'elevator'"),
        ({"B": ",elevator,throttle\nx,0.5,\nv,1.25,"}, "in column 3 .'throttle'"),
        ({"B": "1,\n2,5"}, "B.csv, line 2: this row has length 2.*empty cells"),
        ({"C": "1,0.5\n,\n0,1"}, "C.csv, line 2: every cell is empty"),
        ({"C": '1;0.5\n"";""\n0;1'}, "C.csv, line 2: every cell is empty"),
        ({"C": ",x,v\npitch,,\nroll,0,1"}, "C.csv, line 2: every cell is empty"),
        ({"A": ""}, "A.csv is empty"),
        ({"A": "0\n" * 6000}, "A.csv is too large"),
        ({"D_22": "1"}, "did you mean 'D22'"),
    ],
)
def test_csv_messages_name_the_place(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load_plant(folder(tmp_path, **{"A": "0,1\n2,3", "B": "0\n1", "C": "1,0"} | change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": "0.5,\n1.25,"}, "B.csv, line 1: column 2"),
        ({"B": ",0.5\n,1.25"}, "B.csv, line 1: column 1"),
        ({"B": "elevator,throttle\n0.5\n1.25"}, "B.csv, line 2: column 2"),
        ({"C": "1,0.5\n,"}, "C.csv, line 2: this row"),
        ({"C": "pitch,,\nroll,0,1"}, "C.csv, line 1: this row"),
        ({"A": "-1", "B": "1", "C": "1\n\n2"}, "C.csv, line 2: this row"),
    ],
)
def test_what_may_be_a_margin_or_a_signal_is_skipped_with_a_warning(change, message, tmp_path):
    with pytest.warns(UserWarning, match=f"{message} holds no numbers"):
        load_plant(folder(tmp_path, **{"A": "0,1\n2,3", "B": "0\n1", "C": "1,0"} | change))


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("gbk", "俯仰角 轴1 速度"),
        ("big5", "俯仰角 四 會1"),  # the second bytes of the last two are bars
        ("cp932", "迎角 目標 ポンプ"),
        ("cp932", "ﾋﾟｯﾁ1 ﾖｰ ｱ"),
        ("euc-jp", "迎角 目標 ポンプ"),
        ("cp949", "각도 속도 고도1"),
        ("cp1251", "Частота часть угол"),
    ],
)
def test_labels_in_other_code_pages(encoding, labels, delimiter, tmp_path):
    def labelled(M):
        rows = zip(labels.split(), table(M, delimiter).splitlines(), strict=False)
        header = delimiter.join(["", *labels.split()[: M.shape[1]]])
        return "\r\n".join([header, *map(delimiter.join, rows)]).encode(encoding)

    plant = load_plant(folder(tmp_path, **{name: labelled(M) for name, M in MATRICES.items()}))
    for name, matrix in MATRICES.items():
        assert_array_equal(getattr(plant, name), matrix)


def test_a_long_table_with_a_numeric_header_and_an_index(tmp_path):
    matrices = {"A": np.eye(210) / 2, "B": np.ones((210, 1)), "C": np.ones((1, 210))}
    texts = {name: table(M, header="x{}", label="{}") for name, M in matrices.items()}
    assert_array_equal(load_plant(folder(tmp_path, **texts)).A, matrices["A"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(
            {"note": "café", "A": -1.5, "B": [2], "C": [[3]], "D": None}, indent=1, ensure_ascii=False
        ),
        "".join(octave_text(*pair) for pair in {"A": -1.5, "B": 2, "C": 3}.items()),
    ],
    ids=["json", "octave"],
)
def test_encodings_of_text_files(text, encoding, tmp_path):
    (tmp_path / "plant").write_bytes(f"\n{text}\n\n".replace("\n", "\r\n").encode(encoding))
    plant = load_plant(tmp_path / "plant")
    assert [plant.A.item(), plant.B.item(), plant.C.item(), plant.D.item()] == [-1.5, 2, 3, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"A": 1, "B": 1,\n"C": 1,}', "not valid JSON.*line 2"),
        ('{"A": 1, "A": 2, "B": 1, "C": 1}', "'A' occurs twice"),
        ('{"A": NaN, "B": 1, "C": 1}', "A must be finite"),
        ('{"A": "1,5", "B": 1, "C": 1}', "A must be a matrix of numbers, but holds '1,5'"),
        ('{"A": 1, "B": 1, "C": 1, "D_22": 1}', "did you mean 'D22'"),
        ('[{"A": 1, "B": 1, "C": 1}, {"A": 2, "B": 1, "C": 1}]', r"variable='plants\{2\}'"),
        ("[1, 2]", "must be an object"),
    ],
)
def test_json_messages(text, message, tmp_path):
    (tmp_path / "plant.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_plant(tmp_path / "plant.json")
