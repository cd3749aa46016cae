"""Fit all stripes of a set of scan lines as one linear mixed model.

    stripe[line, x] = sum over the kinds, and over k, of c[unit of the line, k] * f[k](x, radiance)

Each kind of stripe is a random effect, whose units are lines, scans or detectors. The data are
second differences across the scan, which suppress most of the scene's variability.

There are two rounds. Each estimates the variance components (``kinds.py``) and then solves for all
kinds at once (``solve.py``), which is empirical Bayes. The second round takes its weights from the
residuals of the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.core.checks import Code, Reason
from satpy_relgain.core.differences import STRIPE_GAIN, Blocks
from satpy_relgain.core.numerics import USUAL_GAIN, far_off, typical
from satpy_relgain.core.shrinkage import wiener_factor
from satpy_relgain.stripes import kinds, variances
from satpy_relgain.stripes.basis import Shape
from satpy_relgain.stripes.observed import Fitted, Observed
from satpy_relgain.stripes.result import Part, Stripes
from satpy_relgain.stripes.telegraph import Telegraph, find_telegraph
from satpy_relgain.stripes.ties import Kind, Lines, Term, Tie
from satpy_relgain.stripes.variances import StripeSigmas, inlier_blocks

FEWEST_LINES = 44  # with fewer, ``has_significant_stripes`` cannot reach four standard errors
LEAST_WIDTH = 24  # pixels
_FIRST_COSINES = 4  # of the lines, in the first round
_SHORTEST_SCAN = 4  # lines; within fewer, line stripes cannot be measured apart from banding
_PIXEL_NOISE = 0.5  # share of the high-frequency residual power taken as noise, not as scene

NARROW = Reason(
    Code.NARROW,
    f"the lines are under {LEAST_WIDTH} pixels long, so stripes cannot be told from weather",
)
GAPPY = Reason(Code.GAPPY, f"fewer than {FEWEST_LINES} scan lines have usable pixels far apart")
CLEAN = Reason(Code.CLEAN, "distant parts of the scan lines agree on none")
_SEAM_NOISE = 2  # factor on the noise variance at a seam, where two scans may be misregistered


class StripeSelection(NamedTuple):
    """Which stripes to fit, beside the detectors' gains.

    Attributes:
        transient: Line stripes, banding and telegraph noise.
        offset: The detectors' offsets and curved responses.
    """

    transient: bool
    offset: bool


def fit_stripes(lines: Lines, wanted: StripeSelection) -> Stripes | Reason:
    """Fit the kinds of stripe that are significant in some scan lines.

    Args:
        lines: The cells, with what is known of their detectors and scans.
        wanted: Which kinds may be fitted.

    Returns:
        The stripes, in radiance. Otherwise ``NARROW`` or ``GAPPY`` if there are too few data, or
        ``CLEAN`` if no kind is significant.
    """
    if not len(lines.columns) or lines.columns[0] + lines.columns[-1] + 1 < LEAST_WIDTH:
        return NARROW
    alive = lines.alive
    if alive.sum() < FEWEST_LINES:
        return GAPPY
    differences = lines.differences(alive)
    weight = differences.first_weights()
    if not weight.any():
        return GAPPY
    observed = Observed.of(lines, differences, weight)
    if variances.testable_lines(observed.blocks) < FEWEST_LINES:
        return GAPPY
    model = _Model(lines, alive, differences.stencil, wanted)

    # The detectors go first, or one that is far off in every scan would count as an outlier.
    detectors = model.first_detectors(observed)
    made = observed.differences_of(detectors) if detectors else np.zeros((1, 1), np.float32)
    if detectors:
        observed = observed.linearised(differences, weight, detectors, made)
    blocks = observed.residual(detectors)
    model = model.with_scans(blocks)
    jumps = None
    if wanted.transient and not _is_blur(observed, blocks):
        left = differences.without(made) if detectors else differences
        brightness = observed.basis.response(Shape.GAIN, observed.cells)
        beside = None if lines.beside is None else lines.beside[alive]
        # A tilted line has several detectors in turn.
        detector = lines.detector[alive] if beside is None and lines.detector is not None else None
        usual = StripeSigmas.of(blocks, model.at_seam, observed.brightness)
        jumps = find_telegraph(left, blocks, brightness, usual, beside, detector)
    if jumps is not None:
        differences = differences.without(jumps.differences)
        observed = replace(observed, differences=observed.differences.without(jumps.differences))
        model = model.with_scans(observed.residual(detectors))  # the jumps may have made the steps
    observed, fits = model.solved(observed, detectors, [])

    if fits:
        made = observed.differences_of(fits)
        observed = observed.linearised(differences, differences.residual_weights(made), fits, made)
        detectors = detectors and observed.solved(model.detector_terms(observed, fits))
        observed, fits = model.solved(observed, detectors, fits)
    return _result(observed, alive, fits, jumps) if fits or jumps else CLEAN


@dataclass(frozen=True)
class _Model:
    """The kinds that are wanted, on the lines that are ``alive``."""

    lines: Lines
    alive: np.ndarray
    stencil: np.ndarray
    wanted: StripeSelection
    scan_tie: Tie | None = None

    @cached_property
    def _line_tie(self) -> Tie:
        return Tie(Kind.LINE, np.arange(self.alive.sum()), self.stencil)

    @cached_property
    def _detector_tie(self) -> Tie | None:
        detector = self.lines.detector
        if detector is None or self.lines.is_pushbroom or detector.max() < 1:
            return None
        mixed_lines = self.lines.mixed_lines and self.lines.mixed_lines.among(self.alive)
        return Tie(Kind.DETECTOR, detector[self.alive], self.stencil, mixed_lines)

    @property
    def at_seam(self) -> np.ndarray:
        """The differences that join two scans."""
        return self.scan_tie.entered if self.scan_tie else np.zeros(self.stencil.shape[1], bool)

    def with_scans(self, blocks: Blocks) -> "_Model":
        """Group the lines into scans, if the ``blocks`` have significant steps between scans."""
        place = self.lines.place
        if place is None or not self.wanted.transient:
            return self
        first = variances.find_scan_start(blocks, place[self.alive])
        if first is None:
            return replace(self, scan_tie=None)
        scan = self.lines.scans(first)[self.alive]
        if typical(np.bincount(scan)) < _SHORTEST_SCAN:
            return replace(self, scan_tie=None)
        return replace(self, scan_tie=Tie(Kind.SCAN, scan, self.stencil))

    def first_detectors(self, observed: Observed) -> list[Fitted]:
        """Fit the detectors alone, and once more without the outliers that this shows."""
        if self._detector_tie is None:
            return []
        observed = observed.keeping(self._detector_tie.exact[:, None])
        fits = observed.solved(self.detector_terms(observed, []))
        if not fits:
            return []
        screened = observed.keeping(
            inlier_blocks(observed.residual(fits), self.at_seam, observed.brightness)
        )
        return screened.solved(self.detector_terms(screened, []))

    def detector_terms(self, observed: Observed, earlier: Sequence[Fitted]) -> list[Term]:
        """Estimate the variance components of the detectors."""
        if self._detector_tie is None:
            return []
        offset = self.wanted.offset
        return kinds.detector_terms(observed, self._detector_tie, earlier, offset=offset)

    def solved(
        self, observed: Observed, detectors: Sequence[Fitted], earlier: Sequence[Fitted]
    ) -> tuple[Observed, list[Fitted]]:
        """Estimate the other variance components, and solve for all kinds at once.

        Args:
            observed: The data.
            detectors: The fit of the detectors alone. The other kinds are measured in its residual.
            earlier: The solution of the first round; empty during that round.

        Returns:
            The data without the outliers that were found, and the fitted terms.
        """
        blocks = observed.residual(detectors)
        scan, at_seam = self.scan_tie, self.at_seam
        kept = inlier_blocks(blocks, at_seam, observed.brightness)
        observed, blocks = observed.keeping(kept), blocks.weighted(kept)

        terms = self._line_terms(observed, blocks.weighted(~at_seam[:, None]), earlier)
        fixed = [fit.term for fit in detectors]
        for banding in kinds.scan_terms(observed, blocks, scan, terms) if scan else []:
            terms.append(banding)
            if earlier and self._detector_tie is not None:
                fixed = kinds.beside_banding(fixed, self._detector_tie, banding)
        if earlier and self.lines.is_pushbroom and self.wanted.offset:
            terms += kinds.pushbroom_terms(
                observed, replace(self._line_tie, kind=Kind.DETECTOR), earlier
            )
        terms += fixed
        if not earlier:
            return observed, observed.solved(terms)
        slow, local = _slow_noise(observed, earlier)
        fits = observed.solved(terms, 1 / np.where(at_seam[:, None], _SEAM_NOISE, local))
        return observed, [_without_pixel_noise(observed, fit, slow) for fit in fits]

    def _line_terms(
        self, observed: Observed, blocks: Blocks, earlier: Sequence[Fitted]
    ) -> list[Term]:
        is_pushbroom, (transient, offset) = self.lines.is_pushbroom, self.wanted
        if not (transient or is_pushbroom):
            return []
        offset = offset or not is_pushbroom
        terms = kinds.line_terms(observed, blocks, self._line_tie, drift=transient, offset=offset)
        if not earlier:
            return [replace(term, variance=term.variance[:_FIRST_COSINES]) for term in terms]
        return terms


def _is_blur(observed: Observed, blocks: Blocks) -> bool:
    """Tell whether stripes are significant but below the resolution. Those can mimic jumps."""
    cosines = observed.cosines(2 * _FIRST_COSINES)
    variance = variances.shared_variances(blocks, cosines).sum() / STRIPE_GAIN
    is_faint = np.sqrt(variance) * observed.differences.unit < observed.resolution
    return bool(is_faint) and variances.has_significant_stripes(blocks)


def _slow_noise(observed: Observed, earlier: Sequence[Fitted]) -> tuple[float, np.ndarray]:
    """Measure the residual power at low frequencies across the scan, relative to the weights.

    This is the noise that matters to broad stripes.

    Returns:
        The variance factor of the whole image, and that of each block, which is never less.
    """
    # A cell that two lines share tells each as much about broad stripes as a whole one.
    trust = observed.differences.trust
    shared = float(trust.sum(dtype=float) / np.count_nonzero(trust)) ** 2
    residual = observed.residual(earlier)
    overall = shared * variances.slow_noise(residual)
    return overall, np.maximum(shared * variances.local_slow_noise(residual), overall)


def _without_pixel_noise(observed: Observed, fit: Fitted, slow: float) -> Fitted:
    """Wiener filter: scale each line's coefficients by S / (S + N).

    The second differences of pixel noise have little low-frequency power (``slow``), so the solver
    takes the noise's mean over a line for a stripe. N is the variance of that mean, and S that of
    the stripes.
    """
    term = fit.term
    if not term.tie.is_untied:
        return fit
    cosines = observed.cosines(len(term.variance))[:, term.orders]
    information = (observed.blocks.weight * observed.response(term.response) ** 2) @ cosines**2
    of_lines = ndimage.maximum_filter1d(np.pad(information, ((1, 1), (0, 0))), 3, axis=0)
    signal = STRIPE_GAIN * of_lines * term.variance[term.orders]
    noise = _PIXEL_NOISE * max(1 - slow, 0)
    return Fitted(term, fit.coefficients * wiener_factor(signal, noise))


def _result(
    observed: Observed, alive: np.ndarray, fits: Sequence[Fitted], jumps: Telegraph | None
) -> Stripes:
    """Give the coefficients for all lines, in radiance."""
    unit, parts = observed.differences.unit, []
    for fit in fits:
        values = _levelled(observed, fit).by_line()
        table = np.zeros((len(alive), values.shape[1]))
        table[alive] = unit * values
        tie, response, variance = fit.term.tie, fit.term.response, unit**2 * fit.term.variance
        of_line = tie.unit[np.maximum(np.cumsum(alive) - 1, 0)]
        parts.append(Part(tie.kind, response, table, of_line, variance, observed.level(response)))
    stripes = Stripes(
        observed.basis, tuple(parts), observed.differences.columns, len(observed.cells)
    )
    if jumps is None:
        return stripes
    sizes = {shape: unit * size for shape, size in jumps.sizes.items()}
    return replace(stripes, mended=np.flatnonzero(alive)[jumps.lines], jumps=sizes)


def _levelled(observed: Observed, fit: Fitted) -> Fitted:
    """Centre the detectors' coefficients on the mean of those that are not outliers.

    The prior centres them on the mean of all, so one far-off detector would shift the image.
    """
    term, coefficients = fit
    if term.tie.is_untied or term.tie.kind is not Kind.DETECTOR:
        return fit
    usual_gain = USUAL_GAIN * observed.basis.level
    is_far = far_off(coefficients[:, 0], 2 * usual_gain / observed.differences.unit)
    if not is_far.any():
        return fit
    return Fitted(term, coefficients - coefficients[~is_far].mean(axis=0))
