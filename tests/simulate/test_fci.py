"""The simulator is what it says."""

import numpy as np
import pytest
from satpy import Scene

from satpy_relgain.simulate.fci_files import chunk_rows, full_scale
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from tests.helpers import loaded


@pytest.mark.usefixtures("one_thread")
def test_the_stock_reader_gives_back_what_was_written_on_the_right_grid(fci):
    scene = Scene(reader="fci_l1c_nc", filenames=fci.files)
    data = loaded(scene, calibration="radiance")
    np.testing.assert_allclose(
        data[chunk_rows(35, 38)], fci.channel.radiance, atol=full_scale("ir_105") / 7900
    )
    np.testing.assert_allclose(np.abs(data.attrs["area"].area_extent), 5568000, rtol=1e-5)


def test_swaths_taper_and_tilt_as_the_scan_model_says():
    swaths = observe(
        np.ones((500, 5568), np.float32), np.ones(112), ScanPattern(shift=0), top=4300
    ).swaths
    for column in (100, 5400):
        x = column - 2783.5
        seam = 21.5 * 82.6 * (1 + 0.5 * x * 5.58872e-5) + 0.012 * x + 2783.5
        assert np.argmax(swaths[:, column] == 62) + 4300 == np.ceil(seam)
