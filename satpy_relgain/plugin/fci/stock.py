"""Guard the lazy arrays of Satpy's own FCI handler, which reads through netCDF4 without a lock."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from satpy.readers.fci_l1c_nc import FCIL1cNCFileHandler

from satpy_relgain.errors import RelgainError, warn

_NETCDF = threading.RLock()
_READER = "Use reader='relgain', which reads such files."


def block_by_block(data: xr.DataArray, compute: Callable[[da.Array], np.ndarray]) -> xr.DataArray:
    """Have ``compute`` make each block of a lazy array, within one task.

    Args:
        data: A dataset. One that is not backed by dask is returned as it is.
        compute: Turns one lazy block into a NumPy array of the same shape and type.

    Returns:
        The lazy dataset, with the same chunks and attributes.
    """
    if not isinstance(data.data, da.Array):
        return data
    name = f"relgain-guarded-{data.data.name}"
    block = partial(_block, data.data, compute)
    return data.copy(
        deep=False, data=da.map_blocks(block, name=name, chunks=data.chunks, meta=data.data._meta)
    )


def _block(
    array: da.Array, compute: Callable[[da.Array], np.ndarray], block_id: Any = None
) -> np.ndarray:
    return compute(array.blocks[block_id])


def under_lock(block: da.Array) -> np.ndarray:
    """Compute a block while no other thread reads."""
    with _NETCDF:
        return block.compute(scheduler="synchronous")


def swath_numbers(block: da.Array) -> np.ndarray:
    """Compute a block of the stock reader's swath numbers, and name the cure for its faults.

    Args:
        block: One lazy block (y, x).

    Returns:
        Its values, or NaN with a warning if Satpy's look-up raises ``IndexError``.
    """
    try:
        return under_lock(block)
    except IndexError:
        warn(
            "Satpy's FCI reader cannot look up one chunk's swath numbers, so those of the others "
            f"serve. {_READER}"
        )
        return np.full(block.shape, np.nan, block.dtype)
    except (RuntimeError, OSError) as error:
        raise RelgainError(
            f"Satpy's FCI reader failed ({error}). It needs DASK_SCHEDULER=synchronous, "
            f"HDF5_PLUGIN_PATH for JPEG-LS files, and its Scene kept alive. {_READER}"
        ) from error


class LockedFCIFileHandler(FCIL1cNCFileHandler):
    """Satpy's own handler, which reads one block at a time. It leans on no private method."""

    def get_dataset(self, *args: Any, **kwargs: Any) -> xr.DataArray:
        """Load a dataset.

        Args:
            args: Passed to Satpy's handler.
            kwargs: Likewise.

        Returns:
            Satpy's dataset, each block of which is computed under a lock.
        """
        return block_by_block(super().get_dataset(*args, **kwargs), under_lock)
