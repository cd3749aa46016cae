"""Files that several test modules share."""

import copy
import gc
from functools import cache
from types import SimpleNamespace

import dask
import pytest
import satpy
import yaml
from hypothesis import settings
from satpy.dataset.dataid import DataID

from satpy_relgain.sensors import FCI
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, full_scale, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import random_gains
from tests.helpers import fci_radiance

settings.register_profile("seeded", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _yaml_is_parsed_once():
    """Spare each Scene and writer the second that Satpy takes to parse its own configuration."""
    parse, load = cache(yaml.load), yaml.load

    def cached(stream, Loader):
        name = str(getattr(stream, "name", ""))
        if "site-packages" not in name or "modis_l1b" in name:  # one test hides what that imports
            return load(stream, Loader)
        return copy.deepcopy(parse(stream.read(), Loader))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(yaml, "load", cached)
        yield


@pytest.fixture(autouse=True, scope="session")
def _enums_are_made_once():
    """Spare each of Satpy's DataIDs the making of its own Enum classes, which dominates a Scene."""
    fix, made = DataID.fix_id_keys, {}

    def cached(id_keys):
        if not any(value and "enum" in value for value in id_keys.values()):
            return fix(id_keys)
        if (key := repr(id_keys)) not in made:
            made[key] = fix(id_keys)
        return made[key].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DataID, "fix_id_keys", staticmethod(cached))
        yield


def pytest_collection_finish():
    """Keep the garbage collector from going over all imported modules again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _own_configuration():
    with satpy.config.set(relgain={}, config_path=[], download_aux=False):
        yield


@pytest.fixture
def one_thread():
    """Keep the stock FCI reader, which is not thread-safe, to one thread."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def fci(tmp_path_factory):
    """Four chunks over Europe with all infrared channels, and ir_105 with and without stripes."""
    chunks, gains = range(35, 39), random_gains(112)
    striped, clean = simulate_channel("ir_105", chunks, gains, ScanPattern())
    scale = {name: full_scale(name) / full_scale("ir_105") for name in FCI.default_channels}
    channels = {
        name: striped._replace(radiance=striped.radiance * factor) for name, factor in scale.items()
    }
    files = write_cycle(tmp_path_factory.mktemp("fci"), channels, chunks, Cycle())
    before = fci_radiance(files, channels=[]).values
    exact = before * clean.radiance / striped.radiance
    return SimpleNamespace(
        files=files, chunks=chunks, gains=gains, channel=striped, before=before, truth=exact
    )
