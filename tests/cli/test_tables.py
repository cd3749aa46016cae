"""Two instruments, from the command."""

import re

import numpy as np
import pytest
import xarray as xr

from satpy_relgain import RelgainError, harmonize
from satpy_relgain.cli.main import main
from satpy_relgain.plugin.tables import format_table, read_table
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error

PLAIN = "sample,400.5,410.5\né,1.25,2\nb,,-3e2\n"


def test_tables_are_fitted_applied_and_reported(tmp_path, caplog):
    truth = landscape(24, (30, 20))
    coords = {
        "bands": 400.0 + np.arange(24),
        "label": ("samples", ["=1+1"] * 600, {"long_name": "sample"}),
    }
    for name, values in (
        ("own", shifted(truth, np.zeros((1, 1), int), np.array([0.2]))),
        ("reference", truth),
    ):
        table = xr.DataArray(values.reshape(24, -1), coords, ("bands", "samples"))
        (tmp_path / f"{name}.csv").write_bytes(format_table(table))
    own, reference, fit = (str(tmp_path / name) for name in ("own.csv", "reference.csv", "pair.nc"))
    assert main(["fit", "--reader", "table", "--reference", reference, "-o", fit, own]) == 0
    assert (
        main(
            ["apply", "--reader", "table", "--coefficients", fit, "-o", str(tmp_path / "out"), own]
        )
        == 0
    )
    assert main(["report", fit, "-o", str(tmp_path / "r.html")]) == 0
    before, after = re.search(
        r"([\d.]+) % before and ([\d.]+) % after", (tmp_path / "r.html").read_text()
    ).groups()
    assert float(after) < float(before) / 10
    result, exact = read_table(tmp_path / "out" / "own.csv"), truth.reshape(24, -1)
    assert spectral_error(result, exact) < spectral_error(read_table(own), exact) / 10
    assert set(result["label"].values) == {"'=1+1"}
    lines = (tmp_path / "own.csv").read_text().splitlines()
    lines[3] = lines[3].rpartition(",")[0] + ","
    (tmp_path / "gap.csv").write_text("\n".join(lines))
    assert (
        main(
            [
                "apply",
                "--reader",
                "table",
                "--coefficients",
                fit,
                "-o",
                str(tmp_path / "out"),
                str(tmp_path / "gap.csv"),
            ]
        )
        == 0
    )
    assert "Lines 4 of" in caplog.text


def test_a_table_is_written_back_as_it_came(tmp_path):
    content = "Tablets\nsample;400,5;410,5\né;1,25;2,0\n".encode("cp1252")
    (tmp_path / "table.csv").write_bytes(content)
    assert format_table(read_table(tmp_path / "table.csv")) == content


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("cp1252"),
        b"My spectra, 2025\n\n,,\n" + PLAIN.encode(),
        PLAIN.replace("sample", '"the;\tsample,\nnamed"').encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace(",", "\t").replace("e2", "E2").encode(),
        PLAIN.replace("\n", ",,\n,,,,\n").replace(",1.25", ', "1.25"').encode(),
    ],
)
def test_a_table_may_be_saved_in_any_usual_way(content, tmp_path):
    (tmp_path / "table.csv").write_bytes(content)
    table = read_table(tmp_path / "table.csv")
    np.testing.assert_array_equal(table, [[1.25, np.nan], [2, -300]])
    assert table["bands"].values.tolist() == [400.5, 410.5]
    assert table["label"].values.tolist() == ["é", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.encode("utf-16-le"), "UTF-"),
        (PLAIN.split("\n", 1)[1].encode() * 2 + b"\x81", "Line 5 .* encoding"),
        (PLAIN.replace("1.25", '"1,250"').encode(), "Line 2 .*'1,250'"),
        (PLAIN.replace(",2\n", "\n").encode(), "Line 2 .* 2 cells"),
        (PLAIN.encode() + b"Total,1,2", "Line 4 .*'Total'"),
        (b"", "no spectra"),
    ],
)
def test_an_unclear_table_names_the_line(content, message, tmp_path):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(RelgainError, match=message):
        read_table(tmp_path / "table.csv")


def labelled(folder, name, values, labels):
    coords = {"bands": 400.0 + np.arange(24), "label": ("samples", labels, {"long_name": "sample"})}
    (folder / name).write_bytes(format_table(xr.DataArray(values, coords, ("bands", "samples"))))
    return str(folder / name)


def test_rows_are_paired_by_their_labels(tmp_path, capsys):
    truth = landscape(24, (30, 20))
    seen = shifted(truth, np.zeros((1, 1), int), np.array([0.2])).reshape(24, -1)
    truth, labels = truth.reshape(24, -1), np.char.mod("s%d", np.arange(600))
    order = np.random.default_rng(0).permutation(600)
    own = labelled(tmp_path, "own.csv", seen, labels)
    command = ["fit", "--reader", "table", own, "-o", str(tmp_path / "pair.nc"), "--reference"]
    assert main([*command, labelled(tmp_path, "mixed.csv", truth[:, order], labels[order])]) == 0
    assert "own.csv" in capsys.readouterr().out
    result = harmonize(read_table(own), coefficients=tmp_path / "pair.nc")
    assert spectral_error(result, truth) < spectral_error(seen, truth) / 10
    assert main([*command, labelled(tmp_path, "other.csv", truth, ["new", *labels[1:]])]) == 1
    assert "only one of them has 's0', 'new'" in capsys.readouterr().err
