"""Headers are obeyed, and numbers are read in any spelling."""

import numpy as np
import openpyxl
import pytest
from reading import AS_BKM, AS_KM, BKM, H, load, reads

from unrolled import InputError

KM, FIRST = BKM[0], H[:1]


@pytest.fixture
def table(tmp_path):
    def write(header, rows, separator=","):
        lines = [header] * bool(header) + [separator.join(map(str, row)) for row in rows]
        (tmp_path / "h.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "h.csv"

    return write


@pytest.mark.parametrize(
    "titles", ["re{0},im{0}", "Re(h{0}),Im(h{0})", "ant{0}_real,ant{0}_imag", "I{0},Q{0}", "re,im"]
)
@pytest.mark.parametrize("mark", ["", "# "])
def test_columns_in_pairs(table, titles, mark):
    path = table(mark + ",".join(map(titles.format, range(8))), KM.view(float))
    reads(path, FIRST, **AS_KM)
    reads(path, FIRST, shape=[4, 8, 2], **AS_KM)


def test_columns_in_blocks(table):
    path = table(",".join(f"{part}_{m}" for part in ("im", "re") for m in range(8)), np.hstack([KM.imag, KM.real]))
    reads(path, FIRST, **AS_KM)
    reads(path, FIRST, **AS_KM | {"shape": [4, 2, 8], "layout": "kcm"})


def test_pairs_without_a_header_get_the_key(table):
    path = table("", KM.view(float))
    assert "'file.shape=[4,8,2]'" in load(path, **AS_KM)[1]
    reads(path, FIRST, shape=[4, 8, 2], **AS_KM)


def test_long_tables_in_any_order(table):
    rows = [(m + 1, f"ue{k * 5}", b, z.real, z.imag) for (b, k, m), z in np.ndenumerate(BKM)]
    rows = [rows[n] for n in np.random.default_rng(0).permutation(len(rows))]
    header = "antenna_id,User,drop,real,imag"
    reads(table(header, rows), rrhs=2, convention="hermitian")
    reads(table(header, rows), warning="as the header names its axes", **AS_BKM)
    for broken in (rows[1:], rows + rows[:1]):
        with pytest.raises(InputError, match="each combination exactly once"):
            load(table(header, broken), **AS_BKM)


def test_long_tables_with_other_titles_or_none(table):
    rows = [(k, m, z.real, z.imag) for (k, m), z in np.ndenumerate(KM)]
    for header in ("rx,tx,re,im", "i,j,re,im", "Nutzer,Antenne,Re,Im"):
        reads(table(header, rows), FIRST, **AS_KM)
    reads(table("", rows), FIRST, "columns were read as indices", **AS_KM)
    reads(table("user,antenna,h", [(*at, z) for at, z in np.ndenumerate(KM)]), FIRST, **AS_KM)
    reads(table("drop,user,a,b,c,d,e,f,g,h", [(b, k, *BKM[b, k]) for b, k in np.ndindex(3, 4)]), **AS_BKM)
    assert "like an index" in load(table("", rows[1:]), **AS_KM)[1]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("magnitude,phase_deg", [abs(KM), np.angle(KM, deg=True)]),
        ("Phase (rad),Amplitude", [np.angle(KM), abs(KM)]),
        ("gain [dB],angle (°)", [20 * np.log10(abs(KM)), np.angle(KM, deg=True)]),
    ],
)
def test_magnitude_and_phase_columns(table, header, columns):
    path = table(header, np.stack(columns, -1).reshape(-1, 2))
    reads(path, FIRST, shape=[4, 8, 2], **AS_KM)
    reads(path, FIRST, shape=[4, 8], **AS_KM)


def test_what_a_table_holds_besides_is_reported(table):
    reads(table("weight,a,b,c,d,e,f,g,h", [(0.5, *row) for row in KM]), FIRST, "left out the columns 'weight'", **AS_KM)
    reads(table("# power = 30 dBm", KM), FIRST, "line 1 says 'power = 30 dBm'", **AS_KM)
    assert "resembles data" in load(table("1.5x,2.5y", [(1j, 2), (3, 4j)]), layout="km")[1]
    path = table("", [row for drop in BKM for row in (*drop, ())])
    assert "'file.shape=[3,4,8]'" in load(path, **AS_KM)[1]
    reads(path, shape=[3, 4, 8], **AS_BKM)


SPELLINGS = ["({0},{1})", "( {0}, {1} )", "{0}{1:+}*I", "{0} {1:+}im", "{0}{1:+}J", "complex({0},{1})"]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("separator", [",", "\t", ";", " "])
def test_other_spellings(table, spelling, separator):
    reads(table("", [[spelling.format(z.real, z.imag) for z in row] for row in KM], separator), FIRST, **AS_KM)


def test_engineers_spellings(table):
    expected = np.array([1 + 2j, 1 - 2.5j, 15 - 0.2j, 2j, 1e-3 + 1j, 3j]).reshape(1, 1, 1, 6)
    path = table("", [["1+j2", "1-i*2.5", "1.5D+01-2D-1i", "2∠90°", "1.*^-3+1.*I", "j*3"]])
    reads(path, expected, layout="m", convention="hermitian")


def test_an_empty_cell_is_named(table):
    rows = BKM.reshape(12, 8).tolist()
    rows[5][2] = ""
    path = table("Measured on Monday", rows)
    with pytest.raises(InputError, match="line 7, column 3 is empty"):
        load(path, **AS_KM)
    reads(path, H[[0, 2]], shape=[3, 4, 8], skip_nan=True, **AS_BKM)


def test_workbooks(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "h.xlsx")
        return tmp_path / "h.xlsx"

    text = [[None, *(f"{z.real}{z.imag:+}i" for z in row)] for row in KM]
    reads(save(notes=[["by", "me"]], H=[["Channel"], [], *text]), FIRST, variable="H", **AS_KM)
    reads(save(real=KM.real.tolist(), imag=KM.imag.tolist()), FIRST, **AS_KM)
    reads(save(data=[["re", "im"] * 8, *KM.view(float).tolist()]), FIRST, **AS_KM)
    text[1][3] = None
    with pytest.raises(InputError, match="line 2, column 4 is empty"):
        load(save(H=text), **AS_KM)


def test_indices_as_numpy_writes_them(tmp_path):
    rows = [(k, m - 4, z.real, z.imag) for (k, m), z in np.ndenumerate(KM)][::-1]
    np.savetxt(tmp_path / "h.txt", rows, header="user antenna real imag")
    reads(tmp_path / "h.txt", FIRST, **AS_KM)


def test_a_row_of_units(table):
    rows = [(k, m, 20 * np.log10(abs(z)), np.angle(z, deg=True)) for (k, m), z in np.ndenumerate(KM)]
    reads(table("user,antenna,magnitude,phase\n-,-,[dB],[deg]", rows), FIRST, **AS_KM)


def test_numbers_as_titles_get_a_warning(table):
    assert "line 1 has no imaginary parts" in load(table("3.5,3.6", KM[:, :2]), layout="km")[1]
    assert "do not rise" in load(table("a2,a1", KM[:, :2]), layout="km")[1]


def test_full_width_characters(table):
    rows = [[f"（{z.real}，{z.imag}）" for z in row] for row in KM]
    reads(table("", rows, "\t"), FIRST, **AS_KM)


def test_an_index_that_repeats(table):
    path = table("user,a,b,c,d,e,f,g,h", [(k, *BKM[b, k]) for b, k in np.ndindex(3, 4)])
    assert "'user' repeats" in load(path, **AS_KM)[1]
    reads(path, shape=[3, 4, 8], **AS_BKM)
