"""Scenes that follow each other in time, as a chain sees them."""

import datetime as dt
import json

import numpy as np

import satpy_relgain as rg
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import random_gains
from tests.helpers import NOON, cut, image, striped, truth

GAINS = random_gains(16)
SWATH_GAINS = random_gains(112)
SHAPE = 320, 200


def described(cycle, **attrs):
    start = NOON + dt.timedelta(minutes=10 * cycle)
    return {"name": "ir", "platform_name": "Sat-1", "start_time": start} | attrs


def changed(gains, detector, factor):
    return gains * np.where(np.arange(len(gains)) == detector, factor, 1)


def rows_scene(cycle, gains=GAINS, **attrs):
    return striped(gains=gains, seed=cycle, shape=SHAPE, **described(cycle, **attrs))


def rows_cut(cycle, gains=GAINS, **options):
    before = rows_scene(cycle, gains)
    after = rg.destripe(before, detectors=len(gains), **options).values
    return cut(before.values, after, truth(cycle, SHAPE))


def swath_scene(cycle, gains=SWATH_GAINS, shape=(700, 800)):
    """Give a rectified image whose seams have moved, its truth and its swath numbers."""
    pattern = ScanPattern(shift=11.3 * cycle, seam=(-1) ** cycle / 2, uneven_step=2, seed=cycle)
    seen = observe(truth(cycle, shape), gains, pattern, top=3000)
    return image(seen.image, **described(cycle)), seen.truth, seen.swaths


def swath_cut(cycle, gains=SWATH_GAINS, shape=(700, 800), **options):
    before, exact, swaths = swath_scene(cycle, gains, shape)
    return cut(before.values, rg.destripe(before, swaths=swaths, **options).values, exact)


def record(state):
    return [json.loads(line) for path in sorted(state.glob("*.jsonl")) for line in path.open()]


def scenes_in(state):
    return rg.load_coefficients(state / "current").to_dataset().attrs["scenes"]
