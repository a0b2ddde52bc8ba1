"""Choosing the corrections to a cube's kernels, so that no band is the worse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import about
from .._limits import SAFETY
from ..kernels.refined import Correction, refined, refined_field
from ..kernels.solution import Solution
from ..matching.settings import Settings
from ..stars.refine import NEGLIGIBLE, Trial, corrected_stamps, try_correction
from ..stars.search import MIN_STARS
from ..stars.stamps import Stack
from .plan import BandPlan
from .star_samples import Sampler

# A band's stamps, and those of the same stars in the reference band.
Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Why a band's kernel is or is not replaced, and by which."""

    evidence: str
    kernel: Solution | None = None
    correction: Correction | None = None


@dataclass(frozen=True, eq=False)
class Refiner:
    """
    Refines the reference band against the target, and the others against that band.

    They then agree with each other and with the cube's PSF.
    """

    bands: Sequence[BandPlan]
    sampler: Sampler
    settings: Settings

    def outcomes(
        self, reference: int, stamps: np.ndarray, pairs: Mapping[int, Pair]
    ) -> dict[int, Outcome]:
        """Return the outcomes of the reference, and of each band in ``pairs``."""
        first = self._outcome(reference, stamps, None)
        if first.correction is not None:
            rest = self._against(first.correction, pairs)
            if rest is not None:
                return {reference: first, **rest}
            first = Outcome("it would then agree less with a band that is not refined")
        rest = {number: self._outcome(number, *pair) for number, pair in pairs.items()}
        return {reference: first, **rest}

    def _against(
        self, correction: Correction, pairs: Mapping[int, Pair]
    ) -> dict[int, Outcome] | None:
        """Return the outcomes for a corrected reference; None if it harms a band."""
        outcomes, perfect = {}, self.sampler.perfect
        for number, (own, old) in pairs.items():
            if len(own) < MIN_STARS:
                outcomes[number] = self._outcome(number, own, old)
                continue
            new = corrected_stamps(old, correction, self.sampler.goal.psf.fwhm)
            outcomes[number] = self._outcome(number, own, new)
            before, after = (Stack.of(own, other, perfect).L1 for other in (old, new))
            if outcomes[number].kernel is None and after > before + NEGLIGIBLE:
                return None
        return outcomes

    def _outcome(
        self, number: int, stamps: np.ndarray, others: np.ndarray | None
    ) -> Outcome:
        band, fwhm = self.bands[number], self.sampler.goal.psf.fwhm
        with about(band.input.image.name):
            trial = try_correction(stamps, others, self.sampler.perfect, fwhm)
            return self._in_kernel(band, trial)

    def _in_kernel(self, band: BandPlan, trial: Trial) -> Outcome:
        if trial.correction is None:
            return Outcome(trial.evidence)
        kernel = self._corrected_kernel(band, trial.correction)
        # A correction may not take a kernel past "safe", or past the user's cap.
        cap = self.settings.kernel.max_W_minus
        is_safe = kernel.W_minus <= SAFETY["safe"] or kernel.safety == "safe"
        is_allowed = is_safe and (cap is None or kernel.W_minus <= cap)
        if not is_allowed and kernel.W_minus > band.kernel.W_minus:
            return Outcome(f"W- would be {kernel.W_minus:.2f}, so use a wider target")
        return Outcome(trial.evidence, kernel, trial.correction)

    def _corrected_kernel(self, band: BandPlan, correction: Correction) -> Solution:
        image, grid = band.job.image, band.job.grid
        # The correction was measured on the cube's axes; the kernel is on the image's.
        turn = image.matrix @ grid.steps_in(image) @ np.linalg.inv(grid.matrix)
        field = band.input.source.field
        if field is None:
            return refined(band.kernel, correction, turn)
        options, workers = self.settings.kernel, self.settings.workers
        return refined_field(band.kernel, correction, turn, field, options, workers)
