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

    def explore(self, lam: float) -> None:
        """Try a variant near this λ. Give up if tuning is unlikely to make up its shortfall."""
        best = self.best
        near = [r.error for r in self.results if r.variant == best.variant and _near(r, best)]
        # On a parabola, a λ half a step off loses a quarter of what the neighbours do.
        if (first := self.measure(lam)).error > best.error + (max(near) - best.error) / 4:
            return
        for ratio in (1 / STEP, STEP):
            last = first
            while not (last.capped and ratio < 1):
                result = self.measure(last.lam * ratio)
                if result.error >= (1 - MIN_GAIN) * last.error:
                    break
                last = result
            if last is not first:
                return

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


def _near(a: Result, b: Result) -> bool:
    return STRIDE * 0.99 < a.lam / b.lam < 1.01 / STEP
