"""Finding the λ with the least held-out error, for one variant of a problem at a time."""

import math

from bigtrace.fitting.selection.search import MIN_GAIN, Result, Search

# Steps in λ: while the error follows λ down, while it falls fast, and where it is nearly flat.
LEAP, STRIDE, STEP = 0.03, 0.5, 0.75
# The slopes of log error in log λ above which the first two are taken.
PROPORTIONAL, STEEP = 0.85, 0.1
# Below this rank a trial is cheap, so one setback is not taken as the turn.
LOW_RANK = 12
# Values of λ that differ by less than this share predict alike.
CLOSEST = 0.05
# The data counts as reproduced at this share of the error at rank 0.
EXACT = 1e-6
# Below this share of λ_max, float64 cannot certify.
MIN_LAM = 1e-9
# Within this factor of the noise's edge, components that do not help are taken for noise.
NEAR_EDGE = 3.0
# A λ within this factor of another is as good a place to start tuning from.
SAME_LAM = 1.3
# The way down ends this factor above the edge, where the rank is still low. Tuning may go lower.
ABOVE_EDGE = 1.06
# The error has levelled off if a step saves less than this fraction of it.
LEVEL = 4e-3
# While the slope of log error in log λ is above this, the residual is mostly not noise.
NOISELESS_SLOPE = 0.3
# Where high ranks are slow, this many of the busiest columns may add a component of noise.
BUSY_COLUMNS = 16
# Noise alone gives singular values up to this many times the edge, or the busy columns' length.
NOISE_TOP = 1.3
# More than this factor below λ, such a value still owes much of its size to the penalty's bias.
SETTLED_TOP = 1.5


def cautious_edge(edge: float, length: float, top: float, lam: float) -> float:
    """An `edge` at which a large fit gains few components of noise. All are measured at `lam`.

    On skewed data, each column of the gradient that is longer than λ adds a component, well before
    the typical column does. `length` is that of the busy ones. If the next singular value, `top`,
    is about as low, the signal has been used up and that value is the edge itself. Otherwise the
    residuals will still shrink, about as the cube root of λ.
    """
    if top < NOISE_TOP * max(edge, length) and top < lam < SETTLED_TOP * top:
        return max(edge, top)
    return max(edge, length * math.sqrt(min(length / lam, 1.0)) / ABOVE_EDGE)


def first_lam(lam_max: float, edge: float) -> float:
    """The first λ of the way down. Where the signal is weak, a stride would end in the noise."""
    return max(STRIDE * lam_max, min(ABOVE_EDGE * edge, STEP * lam_max))


def next_lam(earlier: Result, last: Result, edge: float) -> float | None:
    """The next λ on the way down, or None if this is low enough to start tuning from.

    `edge` is about the λ below which noise would add components.
    """
    saved = math.log(earlier.error / max(last.error, EXACT * earlier.error)) if earlier.error else 0
    slope = saved / math.log(earlier.lam / last.lam) if earlier.lam > last.lam else 0.0
    if slope > NOISELESS_SLOPE:
        return last.lam * (LEAP if slope > PROPORTIONAL and last.rank == earlier.rank else STRIDE)
    if last.lam > NEAR_EDGE * edge:
        # So far above the noise, a few useless components may hide useful ones.
        return STRIDE * last.lam if saved > LEVEL or last.rank < LOW_RANK else None
    if saved < LEVEL or last.lam < SAME_LAM * edge:
        return None
    return max(ABOVE_EDGE * edge, STRIDE * last.lam)


class LambdaSearch(Search):
    """The metric must be an error that is 0 for perfect predictions."""

    @property
    def exact(self) -> bool:
        return self.best.error <= EXACT * self.results[0].error

    def sweep_lambda(self, last: Result, enough: float = EXACT) -> Result:
        """Lower λ until the error turns, or is `enough` times that of rank 0. Return the best."""
        best, ratio, setbacks, first = last, STRIDE, 0, self.results[0]
        while best.error > enough * first.error and last.lam * ratio >= MIN_LAM * first.lam:
            result = self.measure(last.lam * ratio)
            gained = result.error < (1 - MIN_GAIN) * best.error
            setbacks = 0 if gained else setbacks + 1
            if result.capped or setbacks > (result.rank < LOW_RANK):
                break
            slope = math.log(max(result.error / last.error, EXACT)) / math.log(ratio)
            if slope > PROPORTIONAL and result.rank == last.rank:
                ratio = LEAP
            else:
                ratio = STRIDE if slope > STEEP or result.rank < LOW_RANK / 2 else STEP
            best, last = result if gained else best, result
        return best

    def approach_rank_limit(self, capped: Result) -> None:
        """Bisect towards a better λ that met the rank limit, until the best is about the same."""
        while capped.error < self.best.error and self.best.lam > SAME_LAM * capped.lam:
            self.variant = self.best.variant
            result = self.measure(math.sqrt(self.best.lam * capped.lam))
            if result is self.best:
                continue
            if not result.capped:
                return
            capped = result

    def refine(self) -> None:
        """Halve the gaps around the best λ down to one step, then try a parabola's vertex."""
        while not self.exact:
            best = self.best
            self.variant = best.variant
            curve = sorted((r for r in self.results if r.variant == best.variant), key=_lam)
            lower = next((r for r in reversed(curve) if r.lam < best.lam), None)
            upper = next((r for r in curve if r.lam > best.lam), None)
            if lower is None:
                return
            # At λ_max there is nothing above, and the best lies below if anywhere.
            a, b = math.log(lower.lam / best.lam), math.log(upper.lam / best.lam) if upper else 0.0
            if lower.capped and lower.error < best.error and -a > CLOSEST:
                self.measure(best.lam * math.exp(a / 2))
            elif max(-a, b) > -1.5 * math.log(STEP):
                self.measure(best.lam * math.exp(max(a, b, key=abs) / 2))
            else:
                if upper and not lower.capped:
                    down, up = (lower.error - best.error) / a, (upper.error - best.error) / b
                    vertex = (b * down - a * up) / (2 * (down - up)) if up > down else 0.0
                    if abs(vertex) > CLOSEST:
                        self.measure(best.lam * math.exp(vertex))
                return


def _lam(result: Result) -> float:
    return result.lam
