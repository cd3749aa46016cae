"""Choose the response and the cosines of each kind of stripe, and estimate its variance components.

Each public function gives the significant terms of one kind, which may be none. The variances are
in the squared unit of the differences, and become the solver's prior.
"""

from collections.abc import Sequence

import numpy as np

from satpy_relgain.core.differences import STRIPE_GAIN, Blocks
from satpy_relgain.core.numerics import USUAL_GAIN, ratio, typical
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.basis import Basis, Mixture, Shape
from satpy_relgain.stripes.observed import Fitted, Observed
from satpy_relgain.stripes.ties import Kind, Term, Tie

_LINE_COSINES, _TIED_COSINES = 9, 6  # the most orders for lines, and for scans or detectors
_PIXELS_PER_COSINE = 80  # short lines get fewer orders, which would otherwise fit the scene
_STEP_GAIN = 5  # variance of the steps of independent lines, over their own: (1 + 9 + 9 + 1) / 4
# Linear extrapolation to a seam: the factors of the lines 2 and 4 beyond the one next to it.
_TO_THE_SEAM = {2: 9 / 4, 4: -5 / 4}
_GAIN: Mixture = {Shape.GAIN: 1.0}
_LINEAR = frozenset([Shape.OFFSET, Shape.GAIN, Shape.SLOPE])
_BEYOND_GAINS = Shape.SLOPE, Shape.CURVE


def line_terms(
    observed: Observed, blocks: Blocks, tie: Tie, *, drift: bool, offset: bool
) -> list[Term]:
    """Estimate the variance components of the stripes that differ from line to line.

    Args:
        observed: The data, for their basis and radiance.
        blocks: The residual of the detectors' fit, with no weight at the seams.
        tie: The grouping in which each line is its own unit.
        drift: Whether a stripe may vary along its line, or is one level.
        offset: Whether the data choose between offsets and gains. Otherwise the stripes are gains.

    Returns:
        One term, or none if the stripes are not significant or are below the resolution.
    """
    if not variances.has_significant_stripes(blocks):
        return []
    response = _response(blocks, observed.response(_GAIN), observed.basis) if offset else _GAIN
    blocks = _per_response(blocks, observed.response(response))
    cosines = observed.cosines(_cosines(observed, _LINE_COSINES) if drift else 1)
    of_differences = variances.shared_variances(blocks, cosines)
    variance = variances.truncate_by_snr(of_differences, blocks) / STRIPE_GAIN
    return _if_resolved(observed, Term(tie, response, variance))


def scan_terms(observed: Observed, blocks: Blocks, tie: Tie, lines: Sequence[Term]) -> list[Term]:
    """Estimate the variance components of banding, from the steps at the seams.

    Args:
        observed: The data, for their basis and radiance.
        blocks: The residual of the detectors' fit.
        tie: The grouping of the lines into scans.
        lines: The terms of the line stripes, whose part of the steps' variance is subtracted.

    Returns:
        One term, or none if the steps fade within a few lines or are below the resolution.
    """
    (seams,) = np.nonzero(np.diff(tie.unit)[1:-1])
    brightness = observed.response(_GAIN)
    brightness = (brightness[seams] + brightness[seams + 1]) / 2
    response = _response(variances.steps_between(blocks).of_rows(seams), brightness, observed.basis)
    scaled = _per_response(blocks, observed.response(response))
    steps = variances.steps_between(scaled).of_rows(seams)
    variance = variances.shared_variances(steps, observed.cosines(_tied_cosines(observed)))
    total = variance[0]
    for term in lines:
        both = slice(min(len(variance), len(term.variance)))
        variance[both] -= _STEP_GAIN * term.variance[both]
    if _persistence(observed, tie, seams, blocks) * total < variance[0] / 2:
        return []
    variance = variances.truncate_by_snr(np.maximum(variance, 0), steps)
    return _if_resolved(observed, Term(tie, response, variance / 2))  # a step is between two scans


def _persistence(observed: Observed, tie: Tie, seams: np.ndarray, blocks: Blocks) -> float:
    """Measure the share of the steps at the seams that still shows a few lines further out.

    That is all of it for banding. It is none if only the lines at the seams are off, as where
    swaths are blended or a scan's outermost detector is unstable. The third and the fifth line
    on each side are extrapolated to the seam, so that the scene's gradient cancels.
    """
    wide, known = np.zeros((len(seams), observed.cells.shape[1])), np.array(True)
    for nearest, direction in ((seams + 1, -1), (seams + 2, 1)):
        for further, factor in _TO_THE_SEAM.items():
            line = nearest + direction * further
            cells = observed.cells.take(line, axis=0, mode="clip")
            scan = np.append(tie.unit, [-1] * further)[line]
            in_scan = (line >= 0) & (scan == tie.unit[nearest])
            wide += direction * factor * cells
            known = known & (cells != 0) & in_scan[:, None]
    weight = observed.weight[seams] * known
    steps = variances.steps_between(blocks).of_rows(seams)
    used = weight.any(axis=1) & (steps.count > 0)
    if used.sum() < 2:  # the scans are too short to tell
        return 1.0
    wide = np.average(wide[used], axis=1, weights=weight[used]) / observed.differences.unit
    narrow = np.average(steps.mean[used], axis=1, weights=steps.weight[used])
    narrow -= narrow.mean()
    weighted = narrow * np.sqrt(weight[used].sum(axis=1))
    return float(ratio(weighted @ wide, weighted @ narrow))


def detector_terms(
    observed: Observed, tie: Tie, earlier: Sequence[Fitted], *, offset: bool
) -> list[Term]:
    """Estimate the variance components of the detectors, by forward selection of the responses.

    The response that explains most goes first. Each is measured in the residual of the detectors'
    other terms: those of an ``earlier`` solution, or else those selected before it. So in a scene
    of one brightness, where the responses are collinear, only the first is found.

    Args:
        observed: The data.
        tie: The grouping of the lines by detector.
        earlier: The solution of the first round; empty during that round.
        offset: Whether to try offsets, slopes and curves as well as gains.

    Returns:
        A term for each significant response, in the order of selection.
    """
    own = [fit for fit in earlier if fit.term.tie.kind is tie.kind]
    terms: list[Term] = []
    blocks, found = observed.blocks, False
    for shape in _selection_order(observed, tie) if offset else [Shape.GAIN]:
        if shape in _LINEAR and sum(not _LINEAR.isdisjoint(term.response) for term in terms) == 2:
            continue  # any two of these span the third, which would be collinear
        if earlier:
            blocks = observed.residual([fit for fit in own if shape not in fit.term.response])
        elif found:
            blocks = observed.residual(observed.solved(terms))
        scaled = _per_response(blocks, observed.response({shape: 1.0}))
        variance = variances.repeating(scaled, tie, _detector_cosines(observed, shape))
        # No order gets less than a higher one: the earlier gains took part of the lowest orders.
        variance = np.maximum.accumulate(variance[::-1])[::-1]
        term = Term(tie, {shape: 1.0}, variance)
        # Once one term is worth solving for, a faint one may still complete it.
        is_wanted = variance.any() if terms else _if_resolved(observed, term)
        found = bool(is_wanted) and _is_physical(observed, term)
        if found:
            terms.append(term)
    return terms


def _is_physical(observed: Observed, term: Term) -> bool:
    """Reject a term that implies gains over ``USUAL_GAIN`` in a dark scene.

    A scene is dark if such a gain is under the noise of a cell. Offsets always pass.
    """
    (shape,), basis, unit = term.response, observed.basis, observed.differences.unit
    if shape is Shape.OFFSET or USUAL_GAIN * basis.level > unit / np.sqrt(typical(observed.weight)):
        return True
    ends = np.array([basis.low, basis.high])
    lever = np.abs(ends - (0 if shape is Shape.GAIN else basis.pivot)).max()
    return bool(term.rms * unit * np.abs(basis.response(shape, ends)).max() <= USUAL_GAIN * lever)


def _selection_order(observed: Observed, tie: Tie) -> list[Shape]:
    """Order the responses for forward selection: offsets first, unless gains fit clearly better.

    The slope leads if it explains more still. It is the residual of offsets that were corrected as
    gains.
    """
    explained = {
        shape: variances.explained_squares(
            observed.blocks,
            tie,
            observed.response({shape: 1.0}),
            _detector_cosines(observed, shape),
        )
        for shape in _LINEAR
    }
    is_gain = variances.passes_vuong_test(explained[Shape.GAIN] - explained[Shape.OFFSET])
    first, last = (Shape.GAIN, Shape.OFFSET) if is_gain else (Shape.OFFSET, Shape.GAIN)
    if explained[Shape.SLOPE].sum() > explained[first].sum():
        return [Shape.SLOPE, first, Shape.CURVE, last]
    return [first, Shape.SLOPE, Shape.CURVE, last]


def _detector_cosines(observed: Observed, shape: Shape) -> np.ndarray:
    return observed.cosines(1 if shape in _BEYOND_GAINS else _tied_cosines(observed))


def beside_banding(detectors: Sequence[Term], tie: Tie, banding: Term) -> list[Term]:
    """Raise the prior variance of the detectors' gains to at least that of the banding.

    The gains were measured with the banding in the data, and absorbed its mean step at the seams.
    That hardly shows within a scan, but would add up from each scan to the next.

    Args:
        detectors: The detectors' terms. Any on another grouping are passed on as they are.
        tie: The grouping of the lines by detector.
        banding: The term of the scans.

    Returns:
        The detectors' terms, with that of the gains widened or added.
    """

    def is_gain(term: Term) -> bool:
        return term.response == _GAIN and np.array_equal(term.tie.unit, tie.unit)

    gains = next((term.variance for term in detectors if is_gain(term)), np.zeros(1))
    variance = np.append(max(gains[0], banding.variance[0]), gains[1:])
    others = [term for term in detectors if not is_gain(term)]
    return [Term(tie, _GAIN, variance), *others] if variance.any() else others


def pushbroom_terms(observed: Observed, tie: Tie, earlier: Sequence[Fitted]) -> list[Term]:
    """Estimate the variance components of slope and curvature, for detectors with one line each.

    Args:
        observed: The data.
        tie: The grouping in which each line is its own detector.
        earlier: The solution of the first round, whose line stripes are subtracted first.

    Returns:
        A term for each significant response, constant along the line.
    """
    blocks = observed.residual([fit for fit in earlier if fit.term.tie.kind is Kind.LINE])
    terms = []
    for shape in _BEYOND_GAINS:
        scaled = _per_response(blocks, observed.response({shape: 1.0}))
        if variances.has_significant_stripes(scaled):
            variance = np.square([variances.shared_rms(scaled)])
            terms += _if_resolved(observed, Term(tie, {shape: 1.0}, variance))
    return terms


def _cosines(observed: Observed, most: int) -> int:
    first, last = observed.basis.span
    return int(np.clip((last - first) // _PIXELS_PER_COSINE, 1, most))


def _tied_cosines(observed: Observed) -> int:
    """Count the orders for scans and detectors. Many lines share them, so a slope always shows."""
    return max(_cosines(observed, _TIED_COSINES), 2)


def _response(blocks: Blocks, brightness: np.ndarray, basis: Basis) -> Mixture:
    """Choose the mixture of offset and gain that fits the blocks best."""
    share = variances.gain_share(blocks, brightness, basis.high / basis.level)
    return {shape: part for shape, part in ((Shape.OFFSET, 1 - share), (Shape.GAIN, share)) if part}


def _per_response(blocks: Blocks, response: np.ndarray) -> Blocks:
    """Divide the blocks by a response, so that its stripes are level along the scan."""
    if response.shape == (1, 1):  # that of offsets
        return blocks
    power = response**2
    return Blocks(ratio(blocks.mean * response, power), blocks.weight * power, blocks.columns)


def _if_resolved(observed: Observed, term: Term) -> list[Term]:
    """Keep a term only if its stripes exceed the resolution of the cells."""
    return [term] if term.variance.any() and observed.rms(term) > observed.resolution else []
