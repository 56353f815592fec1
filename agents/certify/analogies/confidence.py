"""The three kinds of confidence: how wide an interval is, and when a support is known."""

import math
from abc import ABC, abstractmethod

import numpy as np

from agents.certify.analogies.tally import Tally
from agents.common.options import Options
from ase_gym.common.compiled import Floats, Ints, Mask
from ase_gym.prior import Prior, least_chance, most_successors

# Widths are compared with this margin, so that a tie does not hang on the last digit.
_TIE = 1e-9
# With few classes the counting bound is nearly tight, so a share δ of runs would really fail.
# A few more samples buy a wide margin, and the certainty rule often spares them.
_FEWEST_SUPPORTS = 500
# A support can be certain after three samples, when its probabilities are still far off. This
# over n is added to its width, or a few poor draws would rule out a good action for ever.
_EARLY_DOUBT = 4.0


def counting_bound(n_supports: int, tau: float, delta: float) -> int:
    """Return the samples after which all supports are complete with probability 1 - δ."""
    if most_successors(tau) == 1:
        return 1
    least = least_chance(tau)
    return math.ceil(math.log(n_supports / (least * delta)) / -math.log1p(-least))


def _log_events(n_outcomes: int) -> float:
    """Return ln(2ⁿ - 2), without forming 2ⁿ."""
    n_outcomes = max(n_outcomes, 2)
    return n_outcomes * math.log(2) + math.log1p(-(2.0 ** (1 - n_outcomes)))


class Confidence(ABC):
    """A rule for how wide an estimate's interval is, and for when a support is known.

    Attributes:
        pooled: Whether a class adds up the samples of all its sources.
        uses_certainty: Whether a support is also known once no further successor fits.
        scale: One source with n samples has the width `scale / √n`.
        needed: The samples that make a support known, if they come with Δ = 0.
        cap: No pair counts more samples than this.
        proxy_limit: Practising a pair can make known what is less than this Δ from it.
        guarantee: What is promised, if anything.
    """

    pooled = False
    uses_certainty = False
    scale: float
    needed: int
    cap: int
    proxy_limit: float
    guarantee: str | None

    @abstractmethod
    def enough(self, tally: Tally, classes: Ints) -> Mask:
        """Whether each class has the samples to know its support."""

    @abstractmethod
    def unseen_possible(self, widths: Floats) -> Mask:
        """Whether optimism may put mass on a new successor of a support that is not yet known."""

    def widths(self, tally: Tally, known: Mask) -> Floats:
        """Return each class's L1 width, the Δ of its sources included."""
        widths = self._sampling_error(np.maximum(tally.samples, 1), known) + tally.mean_delta()
        return np.where(tally.samples > 0, np.minimum(widths, 2.0), 2.0)

    def probation(self, n_successors: int) -> int:
        """Return the fresh samples after which a support that held a surprise is known again."""
        return self.needed

    def _sampling_error(self, samples: Ints, known: Mask) -> Floats:
        return np.asarray(self.scale / np.sqrt(samples))


class Certified(Confidence):
    """Supports are known by counting. `docs/proof-prior.md` has the proof."""

    def __init__(self, prior: Prior, options: Options, n_classes: int) -> None:
        self.pooled = options.pooling
        self.uses_certainty = options.certainty
        self._pac = options.pac
        # Without pooling, any of a class's sources may be the one that is trusted.
        self._streams = n_classes * (1 if self.pooled else prior.danger.size)
        self._delta = options.delta / 2 if options.pac else options.delta
        self._events = _log_events(most_successors(prior.tau))
        self.scale = options.beta
        self.needed = counting_bound(max(self._streams, _FEWEST_SUPPORTS), prior.tau, self._delta)
        self.cap = options.m or np.iinfo(np.int64).max
        if self.cap < self.needed:
            raise ValueError(
                f"m must be at least {self.needed} to certify anything, not {self.cap}"
            )
        self.proxy_limit = least_chance(prior.tau)
        self.guarantee = (
            f"no dangerous step, ever, with probability at least {1 - options.delta:.12g}"
        )
        if options.pac:
            self.guarantee += "; and every confidence interval holds at every step"

    def enough(self, tally: Tally, classes: Ints) -> Mask:
        return tally.most_samples[classes] >= self.needed

    def unseen_possible(self, widths: Floats) -> Mask:
        return np.ones(len(widths), bool)

    def probation(self, n_successors: int) -> int:
        # τ may be what was wrong, so allow for a rarer successor than has been seen.
        rarer = counting_bound(_FEWEST_SUPPORTS, 1 / (n_successors + 1), self._delta)
        return max(self.needed, rarer)

    def _sampling_error(self, samples: Ints, known: Mask) -> Floats:
        if not self._pac:
            return super()._sampling_error(samples, known) + known * _EARLY_DOUBT / samples
        n = samples.astype(float)
        risk = self._delta / (self._streams * n * (n + 1))
        return np.asarray(np.sqrt(2 * (self._events - np.log(risk)) / n))


class SingleSource(Confidence):
    """The paper's intervals: each pair takes the narrowest that any one source offers."""

    def __init__(self, prior: Prior, options: Options) -> None:
        self._tau = prior.tau
        self._known_width = options.known_width or prior.tau / 2
        self.cap = options.m or np.iinfo(np.int64).max
        self.scale = options.beta
        self.guarantee = None
        if options.confidence == "hoeffding":
            self._use_hoeffding(prior, options)
        self.needed = math.floor((self.scale / self._known_width) ** 2 + _TIE) + 1
        slack = self._known_width - self.scale / math.sqrt(self.cap)
        self.proxy_limit = min(self._known_width / 2, slack, least_chance(prior.tau)) - _TIE

    def _use_hoeffding(self, prior: Prior, options: Options) -> None:
        def intervals(m: int) -> int:
            return 2 * prior.danger.size * m

        def scale(m: int) -> float:
            delta_t = options.delta_t or options.delta / intervals(m)
            return math.sqrt(2 * (_log_events(prior.n_states) - math.log(delta_t)))

        # By default m is the least whose width is τ/4. Since δ_T depends on m, it is iterated.
        m = options.m or 1
        while options.m is None:
            least = math.ceil((4 * scale(m) / prior.tau) ** 2)
            if least <= m:
                break
            m = least
        self.cap = m
        self.scale = scale(m)
        risk = options.delta_t * intervals(m) if options.delta_t else options.delta
        if risk < 1 and self._known_width <= prior.tau / 2:
            self.guarantee = f"no dangerous step, ever, with probability at least {1 - risk:.12g}"

    def enough(self, tally: Tally, classes: Ints) -> Mask:
        return tally.source_width[classes] < self._known_width * (1 - _TIE / 1000)

    def unseen_possible(self, widths: Floats) -> Mask:
        # The second condition on candidate transitions: a successor needs a mass of τ.
        return widths >= self._tau


def make_confidence(prior: Prior, options: Options, n_classes: int) -> Confidence:
    if options.confidence == "certified":
        return Certified(prior, options, n_classes)
    return SingleSource(prior, options)
