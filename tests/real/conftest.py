"""These tests need the real scenes."""

import pytest

from benchmarks import real


@pytest.fixture(autouse=True, scope="module")
def _real_data():
    if not real.FOLDER.is_dir():
        pytest.skip(
            "the real scenes are absent: set RELGAIN_DATA to their folder (see docs/benchmarks.md)"
        )
