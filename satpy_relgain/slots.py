"""Add cells up by detector, by pair or by bin."""

import numpy as np

_CACHED = 2**16  # cells that stay in the processor's cache


def add_up(slot: np.ndarray, size: int, *products: tuple[np.ndarray, ...]) -> np.ndarray:
    """Sum each product of one or two arrays into ``size`` slots, in float64.

    Args:
        slot: The slot of each cell, or one column with the slot of each row.
        size: The number of slots.
        products: The factors of each product.

    Examples:
        >>> values = np.array([[1.0, 2.0], [3.0, 4.0]])
        >>> add_up(np.array([[0, 1], [1, 1]]), 2, (values,), (values, values))
        array([[ 1.,  9.],
               [ 1., 29.]])
    """
    if slot.ndim == 2 and slot.shape[1] == 1:
        return np.array([np.bincount(slot[:, 0], _by_row(*factors), size) for factors in products])
    slot = slot.ravel()
    flat = [[factor.ravel() for factor in factors] for factors in products]
    total = np.zeros((len(products), size))
    step = max(_CACHED, size)
    for start in range(0, len(slot), step):
        part = slice(start, start + step)
        slots = slot[part].astype(np.intp, copy=False)
        for sums, (first, *second) in zip(total, flat, strict=True):
            values = first[part] * second[0][part] if second else first[part]
            sums += np.bincount(slots, values, size)  # unlike np.add.at, it lets other threads run
    return total


def _by_row(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    if second is not None:
        return np.vecdot(first, second)
    return np.count_nonzero(first, axis=1) if first.dtype == bool else first.sum(axis=1)
