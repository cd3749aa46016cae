"""Equal calls share their tasks, and no task gets a whole image."""

from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from threadpoolctl import threadpool_info, threadpool_limits

import satpy_relgain as rg
from satpy_relgain.core.lazy import compute, gather, one_blas_thread
from satpy_relgain.pipeline.cubes import harmonization
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import random_gains
from satpy_relgain.simulate.spectra import landscape, shifted
from tests.helpers import cube, fci_radiance, image, striped, truth

ROW, COLUMN = np.ogrid[:1000, :2400]
SEEN = observe(truth(0, (1000, 2400)), random_gains(112), ScanPattern(), top=3300)
LAYOUTS = {
    "rows": {"detectors": 10},
    "columns": {"detectors": "x"},
    "ids along": {"detectors": da.from_array((ROW + COLUMN // 300) % 10, (100, -1))},
    "ids down": {"detectors": da.from_array((COLUMN + ROW // 300) // 30, (100, -1))},
    "swaths": {"swaths": da.from_array(SEEN.swaths, (100, -1))},
}


class Largest(Callback):
    """Note the most values that any task reads or gives as arrays."""

    size = 0

    def _pretask(self, key, graph, state):
        inputs = [state["cache"][name] for name in state["dependencies"][key]]
        self.size = max(self.size, sum(getattr(value, "size", 0) for value in inputs))

    def _posttask(self, key, result, *_):
        self.size = max(self.size, getattr(result, "size", 0))


@pytest.mark.parametrize("method", ["neighbours", "published"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("ignore:The fitted gains would add stripes")
def test_no_task_gets_half_of_an_image(layout, method):
    result = rg.destripe(image(SEEN.image).chunk(y=100), method=method, **LAYOUTS[layout])
    with Largest() as largest:
        dask.optimize(result.data)[0].max().compute(optimize_graph=False)
    assert 0 < largest.size < SEEN.image.size / 2


@pytest.mark.parametrize("method", ["neighbours", "published"])
def test_no_task_gets_half_of_a_cube(method):
    values = cube(landscape(8, (160, 60))).chunk(y=16)
    ids = da.from_array((ROW[:160] + COLUMN[:, :60] // 30) % 2, (16, -1))
    with Largest() as largest:
        rg.harmonize(values, detectors=ids, method=method).data.max().compute(optimize_graph=False)
    assert 0 < largest.size < values.size / 2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_equal_calls_have_equal_tasks(layout):
    first, second = (rg.destripe(image(SEEN.image.copy()), **LAYOUTS[layout]) for _ in range(2))
    assert set(first.data.dask) == set(second.data.dask)


def test_so_have_cubes_stored_coefficients_and_fci_files(fci, tmp_path):
    rg.fit_gains(striped(), detectors=10).save(tmp_path / "gains.nc")
    for call in (
        lambda: rg.harmonize(cube(landscape(8, (64, 20))), detectors=2),
        lambda: rg.destripe(striped(), coefficients=tmp_path / "gains.nc"),
        lambda: fci_radiance(fci.files[:1]),
    ):
        assert set(call().data.dask) == set(call().data.dask)


def test_calls_that_differ_in_anything_have_results_of_their_own(tmp_path):
    changed = striped()
    changed[300, 200] += 1
    results = [
        rg.destripe(striped(), detectors=10),
        rg.destripe(changed, detectors=10),
        rg.destripe(striped(), detectors=5),
        rg.destripe(striped(), detectors=10, method="published"),
        rg.destripe(striped(units="K", wavelength=10.5), detectors=10),
    ]
    for seed in (1, 2):
        rg.fit_gains(striped(seed=seed), detectors=10).save(tmp_path / "gains.nc")
        results.append(rg.destripe(striped(), coefficients=tmp_path / "gains.nc"))
    assert len({result.data.name for result in results}) == len(results)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set them from a thread that ends, because threadpoolctl obeys only one living thread."""

    def limit(threads):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, threads, "blas").result()

    (before,) = blas_threads()
    limit(2)
    yield
    limit(before)


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_has_one_thread_within_a_task_and_its_own_number_afterwards():
    assert compute(gather(blas_threads)) == {1}
    assert blas_threads() == {2}


@pytest.mark.usefixtures("two_blas_threads")
def test_also_if_the_last_task_ends_in_another_thread_than_the_first_began_in():
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {2}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_space_beside_the_earth_changes_nothing_however_blocks_cut_it(layout):
    ids = {"rows": ROW % 10, "columns": COLUMN}.get(layout, LAYOUTS[layout].get("detectors"))
    values = SEEN.image if ids is None else SEEN.truth * random_gains(2400, 0.02)[np.asarray(ids)]
    values = values.astype(np.float32)
    values[(COLUMN < 300 + ROW // 3) | (COLUMN > 2300 - ROW // 5)] = np.nan
    whole, cut = (
        rg.destripe(image(values).chunk(chunks), **LAYOUTS[layout]).values
        for chunks in (-1, {"y": 170, "x": 250})
    )
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(values))
    np.testing.assert_array_equal(cut, whole)
    assert np.mean((whole != values)[np.isfinite(values)]) > 0.9


class MostHeld(Callback):
    """Note the most values that wait in memory at a time."""

    size = 0

    def _posttask(self, key, result, graph, state, _):
        self.size = max(self.size, sum(getattr(v, "size", 0) for v in state["cache"].values()))


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_large_cube_streams(is_stored, monkeypatch):
    values = shifted(landscape(12, (640, 400)), ROW[:640] % 2, np.array([0.05, -0.05]))
    options = (
        {"coefficients": rg.fit_srf(cube(values), detectors=2)} if is_stored else {"detectors": 2}
    )
    expected = rg.harmonize(cube(values), **options).values
    assert np.mean(expected != values) > 0.5
    monkeypatch.setattr(harmonization, "_MOST_HELD", values.nbytes // 2)

    def read(block_id):
        return values[:, 16 * block_id[1] :][:, :16].copy()

    chunks = (12,), (16,) * 40, (400,)
    from_a_file = da.map_blocks(read, chunks=chunks, meta=values[:0, :0, :0])
    stored = np.empty_like(values)
    with MostHeld() as held:
        result = rg.harmonize(cube(values).copy(data=from_a_file), **options)
        result.data.store(stored, scheduler="synchronous")
    np.testing.assert_array_equal(stored, expected)
    assert held.size < 1.4 * values.size  # the target counts as one
    np.testing.assert_array_equal(rg.harmonize(cube(values), **options), expected)
