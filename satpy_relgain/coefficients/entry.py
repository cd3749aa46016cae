"""What the coefficients of one channel or cube have in common, whatever their kind."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from satpy_relgain.checks import RESIDUAL_LIMIT, Checks
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import RelgainError


class Variable(NamedTuple):
    """How a field of the sums or of the solution is stored. Units of None are those of the radiance."""

    name: str
    dims: tuple[str, ...]
    long_name: str
    units: str | None = "1"
    optional: bool = False


@dataclass(frozen=True)
class Entry(ABC):
    """Sums, and the solution that follows from them. A stored solution is used as it was stored."""

    kind: ClassVar[str]
    origin: Origin
    method: str

    @property
    def usable(self) -> bool:
        """Whether the data gave a verdict, be it a correction or that none is needed."""
        solution: Any = self.solution  # type: ignore[attr-defined]
        return gave_a_verdict(self.kind, solution.reason, solution.checks)

    @abstractmethod
    def merge(self, other: Any) -> Self:
        """Add another fit of the same channel."""

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Give the entry as it stands in a file."""

    @classmethod
    @abstractmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Read what ``to_dataset`` gave."""

    def _check_same(self, other: "Entry", *settings: str) -> None:
        for setting in ("kind", "method", *settings):
            mine, theirs = getattr(self, setting), getattr(other, setting)
            if mine != theirs:
                raise RelgainError(
                    f"Cannot merge fits of {self.origin} with {setting}={mine!r} and {setting}={theirs!r}. "
                    "Use the same options for both."
                )

    def _dataset(self, solution: Any, parts: list[tuple[Any, dict[str, Variable]]], **attrs: Any) -> xr.Dataset:
        sources = np.array(self.origin.sources, dtype=str)
        variables = {"sources": xr.Variable("source", sources, {"long_name": "repeat cycles or granules counted"})}
        for part, table in parts:
            for field, stored in table.items():
                units = (self.origin.units or "1") if stored.units is None else stored.units
                if getattr(part, field) is None:
                    continue
                values = _narrowed(np.array(getattr(part, field)))
                variables[stored.name] = xr.Variable(
                    stored.dims, values, {"long_name": stored.long_name, "units": units}
                )
        checks = {f"check_{name}": value for name, value in asdict(solution.checks).items()}
        reason = {"not_corrected_because": solution.reason} if solution.reason else {}
        described = {"kind": self.kind, "method": self.method, **self.origin.to_attrs(), **checks, **reason, **attrs}
        return xr.Dataset(variables, attrs={name: _narrowed(value) for name, value in described.items()})


def _narrowed(values: Any) -> Any:
    """Give whole numbers 32 bits, the most that CF-1.8 allows."""
    if isinstance(values, np.ndarray):
        return values.astype(np.int32) if values.dtype.kind in "iu" else values
    return np.int32(values) if isinstance(values, int | np.integer) else values


def gave_a_verdict(kind: str, reason: str, checks: Checks) -> bool:
    """Tell a fit that corrects, or that found clean data, from one that had too few or too noisy data."""
    measured = checks.dispersion if kind == "gains" else checks.residual
    return not reason or bool(np.isfinite(measured) and not checks.residual > RESIDUAL_LIMIT)


def read_fields(dataset: xr.Dataset, table: dict[str, Variable]) -> dict[str, Any]:
    """Read the fields that ``table`` lists."""
    present = {field: stored for field, stored in table.items() if not stored.optional or stored.name in dataset}
    arrays = {field: dataset[stored.name].transpose(*stored.dims).values for field, stored in present.items()}
    return {field: values.astype(int) if values.dtype.kind == "i" else values for field, values in arrays.items()}


def read_verdict(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Read a solution's checks and reason."""
    checks = Checks(**{field.name: float(attrs[f"check_{field.name}"]) for field in fields(Checks)})
    return {"checks": checks, "reason": str(attrs.get("not_corrected_because", ""))}


def read_origin(dataset: xr.Dataset) -> Origin:
    """Read the origin, with its sources."""
    return Origin.from_attrs(dataset.attrs, tuple(str(source) for source in dataset["sources"].values))
