"""A plan of corrections together with what its fit has found."""

from dataclasses import dataclass, field, replace

from satpy_relgain.correction.plan import Plan
from satpy_relgain.pipeline.state import SceneFit
from satpy_relgain.stripes.result import RowStripes
from satpy_relgain.swath.lines import SwathStripes


@dataclass(frozen=True)
class FittedPlan(Plan):
    """What the stages hand to one another. The pass over the pixels needs only its ``Plan``.

    Attributes:
        checked: How many of the corrections have had their safety check.
        found: The rms radiance of each kind of stripe that has been measured, by its name.
        model: What the model of stripes has fitted.
        fitted: The detectors' gains, in words.
        held_back: What would have added stripes, and is not applied, in words.
        scene_fit: The fit of the gains, with its prior if it had one.
    """

    checked: int = 0
    found: dict[str, float] = field(default_factory=dict)
    model: RowStripes | SwathStripes | None = None
    fitted: str = ""
    held_back: tuple[str, ...] = ()
    scene_fit: SceneFit | None = None

    @property
    def has_own_gains(self) -> bool:
        """Whether the gains were fitted on this scene alone, by the default method."""
        return self.scene_fit is not None and self.scene_fit.prior is None

    def without_own_gains(self) -> "FittedPlan":
        """Drop gains that stem from this scene alone, for a model that measures them once more.

        Returns:
            The plan with no corrections if it ``has_own_gains``, and else the plan itself.
        """
        return replace(self, corrections=(), checked=0, found={}) if self.has_own_gains else self
