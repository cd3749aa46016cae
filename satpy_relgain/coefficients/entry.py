"""What the coefficients of one channel or cube have in common, whatever their kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.checks import RESIDUAL_LIMIT, Checks, Code, Reason

_WORDS, _CODE = "not_corrected_because", "not_corrected_code"


class Variable(NamedTuple):
    """How a field of the sums or of the solution is stored.

    Units of None are those of the radiance.
    """

    name: str
    dims: tuple[str, ...]
    long_name: str
    units: str | None = "1"
    optional: bool = False

    def holding(self, values: Any, radiance_units: str) -> xr.Variable:
        """Wrap values as this variable.

        Args:
            values: An array with the dimensions ``dims``.
            radiance_units: The units to write if ``units`` is None.

        Returns:
            A copy of the values with CF attributes. Integers become int32.
        """
        units = self.units or radiance_units or "1"
        attrs = {"long_name": self.long_name, "units": units}
        return xr.Variable(self.dims, _narrowed(np.array(values)), attrs)


@dataclass(frozen=True)
class Entry(ABC):
    """Sums, and the solution that follows from them.

    Attributes:
        origin: What was fitted.
        method: The name of the method, "neighbours" or "published".
        result: The solution, which is used as it was stored. A new fit has instead the function
            that solves an entry, because most sums are added to others before they are needed.
    """

    kind: ClassVar[str]
    origin: Origin
    method: str
    result: Any | Callable[[Any], Any]

    @cached_property
    def solution(self) -> Any:
        """The gains or the matrices."""
        return self.result(self) if callable(self.result) else self.result

    @property
    def usable(self) -> bool:
        """Whether the fit was conclusive: it gave a correction, or found that none is needed."""
        return gave_a_verdict(self.solution.reason)

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Convert the entry for storage.

        Returns:
            Its group of the coefficient file: the solution, the sums and the origin.
        """

    @classmethod
    @abstractmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Rebuild an entry from storage.

        Args:
            dataset: A group of a coefficient file, as ``to_dataset`` gave it.

        Returns:
            The entry, with the solution as it was stored.
        """

    def _dataset(self, parts: list[tuple[Any, dict[str, Variable]]], **own: Any) -> xr.Dataset:
        """Store each part's fields as its table lists them, and the kind's ``own`` attributes."""
        sources = np.array(self.origin.sources, dtype=str)
        described = {"long_name": "repeat cycles or granules counted"}
        variables = {"sources": xr.Variable("source", sources, described)}
        for part, table in parts:
            for field, stored in table.items():
                if getattr(part, field) is not None:
                    variables[stored.name] = stored.holding(getattr(part, field), self.origin.units)

        attrs = {"kind": self.kind, "method": self.method} | self.origin.to_attrs()
        attrs |= {f"check_{name}": value for name, value in asdict(self.solution.checks).items()}
        reason = self.solution.reason
        if reason:
            attrs |= {_WORDS: reason.words, _CODE: reason.code.value}
        attrs = {name: _narrowed(value) for name, value in (attrs | own).items()}
        return xr.Dataset(variables, attrs=attrs)


def _narrowed(values: Any) -> Any:
    """Give whole numbers 32 bits, the most that CF-1.8 allows."""
    if isinstance(values, np.ndarray):
        return values.astype(np.int32) if values.dtype.kind in "iu" else values
    return np.int32(values) if isinstance(values, int | np.integer) else values


def gave_a_verdict(reason: Reason | None) -> bool:
    """Tell whether a fit was conclusive.

    Args:
        reason: Why it corrects nothing, or None if it corrects.

    Returns:
        True if it corrects or found the data clean; False if the data were too few or unfit.
    """
    return reason is None or reason.is_clean


def read_fields(dataset: xr.Dataset, table: dict[str, Variable]) -> dict[str, Any]:
    """Read the stored fields of some sums or of a solution.

    Args:
        dataset: A group of a coefficient file.
        table: The variable in which each field is stored.

    Returns:
        The arrays by field name, with axes in the table's order and integers widened to ``int``.
        Optional variables that are absent are left out.
    """
    present = {
        field: stored
        for field, stored in table.items()
        if not stored.optional or stored.name in dataset
    }
    arrays = {
        field: dataset[stored.name].transpose(*stored.dims).values
        for field, stored in present.items()
    }
    return {
        field: values.astype(int) if values.dtype.kind == "i" else values
        for field, values in arrays.items()
    }


def read_verdict(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Read a solution's checks, and why it corrects nothing.

    Args:
        attrs: The attributes of a group, in any version of the format.

    Returns:
        The keyword arguments ``checks`` and ``reason``. The reason is None if the fit corrects.
    """
    attrs = {"check_damage": np.nan, **attrs}  # which formats 1 and 2 lack
    checks = Checks(**{field.name: float(attrs[f"check_{field.name}"]) for field in fields(Checks)})
    if not attrs.get(_WORDS):
        return {"checks": checks, "reason": None}
    code = Code(attrs[_CODE]) if _CODE in attrs else _code_from_checks(attrs["kind"], checks)
    return {"checks": checks, "reason": Reason(code, str(attrs[_WORDS]))}


def _code_from_checks(kind: str, checks: Checks) -> Code:
    """Infer the code that format 1 lacks: clean if the fit ran to its end and passed."""
    safety_check = checks.dispersion if kind == "gains" else checks.residual
    passed = np.isfinite(safety_check) and not checks.residual > RESIDUAL_LIMIT
    return Code.CLEAN if passed else Code.UNRECORDED


def read_origin(dataset: xr.Dataset) -> Origin:
    """Read what an entry was fitted on.

    Args:
        dataset: A group of a coefficient file.

    Returns:
        The origin, with its sources.
    """
    return Origin.from_attrs(
        dataset.attrs, tuple(str(source) for source in dataset["sources"].values)
    )
