"""An imager of which nothing is known, through every route."""

import datetime as dt

import numpy as np
import pytest
import satpy
from satpy import Scene
from trollimage.xrimage import XRImage

import satpy_relgain as rg
from satpy_relgain import plugin
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.scenes import line_offsets
from tests import formats
from tests.helpers import NOON, cut, loaded, relgain, striped, to_radiance, truth

COMPOSITE = """
sensor_name: visir/abi
composites:
  clean:
    compositor: !!python/name:satpy_relgain.plugin.DestripeCompositor
    prerequisites: [C13]
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return [
        formats.write_abi(tmp_path_factory.mktemp("abi"), truth() + line_offsets(600, 400, 0.3), 13)
    ]


@pytest.mark.parametrize("transient", [None, False])
def test_all_routes_and_the_command_agree(files, transient, tmp_path):
    (tmp_path / "composites").mkdir()
    (tmp_path / "composites" / "abi.yaml").write_text(COMPOSITE)
    plain = loaded(Scene(reader="abi_l1b", filenames=files), "C13")
    expected = rg.destripe(plain, transient=transient).values
    fall = cut(to_radiance(plain, 10.35), to_radiance(expected, 10.35), truth())
    assert fall > 2 if transient is None else fall == 1
    flags = [] if transient is None else ["--no-transient"]
    assert main(["apply", "--reader", "abi_l1b", *flags, "-o", str(tmp_path / "out"), *files]) == 0
    written = Scene(reader="satpy_cf_nc", filenames=list(map(str, (tmp_path / "out").iterdir())))
    with satpy.config.set(relgain={"transient": transient}, config_path=[str(tmp_path)]):
        picture = XRImage(plain)
        plugin.destripe(picture)
        for result in (
            loaded(relgain(files, "abi_l1b"), "C13"),
            loaded(Scene(reader="abi_l1b", filenames=files), "C13", modifiers=("destriped",)),
            loaded(Scene(reader="abi_l1b", filenames=files), "clean"),
            picture.data[0],
            loaded(written, "C13"),
        ):
            np.testing.assert_array_equal(result, expected)
            assert ("relgain_transient" in result.attrs) == (transient is None)


def test_aggregated_data_stay_refused(files):
    scene = Scene(reader="abi_l1b", filenames=files)
    scene.load(["C13"])
    with pytest.raises(rg.RelgainError, match="already resampled"):
        rg.destripe(scene.aggregate(x=2, y=2)["C13"])


def test_fit_keeps_the_period_that_it_found_first(files, tmp_path, capsys):
    earlier = formats.write_abi(tmp_path, striped(12).values, 13, NOON - dt.timedelta(minutes=5))
    assert (
        main(["fit", "--reader", "abi_l1b", "-o", str(tmp_path / "gains.nc"), earlier, *files]) == 0
    )
    fitted = rg.load_coefficients(tmp_path / "gains.nc").to_dataset().attrs
    assert (fitted["layout_size"], fitted["scenes"]) == (12, 2)
    assert main(["fit", "--reader", "abi_l1b", "-o", str(tmp_path / "none.nc"), *files]) == 1
    assert "--detectors N" in capsys.readouterr().err
