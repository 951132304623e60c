"""One gradient descent on St × S₊₊ × St, and on St × Diag₊ × St, which is the SVD."""

from statistics import median

import numpy as np

from benchmarks.common import table, verdict
from benchmarks.paper.setting import Instance, Setting
from bigtrace.solver.geometries.polar_quotient import spectral, sym

LAM = 1e-10
# The cost at which the matrix counts as recovered, as a share of the first cost.
RECOVERED = 1e-10
ARMIJO = 1e-4


def descend(instance: Instance, diagonal: bool, iterations: int) -> list[float]:
    """The cost at each step of steepest descent in the paper's metric, from the data's SVD."""
    values, p = instance.observed.toarray(), instance.rank
    mask = instance.spread(np.ones(instance.observed.nnz)).toarray()

    def evaluate(U: np.ndarray, B: np.ndarray, V: np.ndarray) -> tuple[float, np.ndarray]:
        residual = mask * (U @ B @ V.T - values)
        return np.vdot(residual, residual) + LAM * np.trace(B), 2 * residual

    U, s, Vt = np.linalg.svd(values)
    U, B, V = U[:, :p], np.diag(s[:p]), Vt[:p].T
    (cost, S), step = evaluate(U, B, V), s[0] ** -2
    costs = [cost]
    while len(costs) <= iterations and cost > RECOVERED * costs[0]:
        gU, gV = (G - X @ sym(X.T @ G) for X, G in ((U, S @ V @ B), (V, S.T @ U @ B)))
        slope, root = sym(U.T @ S @ V) + LAM * np.eye(p), spectral(np.sqrt, B)
        # B^-½ grad_B B^-½, whose Frobenius norm is the metric's.
        gB = root @ (np.diag(slope.diagonal()) if diagonal else slope) @ root
        squared = sum(np.vdot(g, g) for g in (gU, gB, gV))
        step *= 2
        while True:
            moved = root @ spectral(np.exp, -step * gB) @ root
            trial = _uf(U - step * gU), moved, _uf(V - step * gV)
            lower, S = evaluate(*trial)
            if lower <= cost - ARMIJO * step * squared:
                break
            step /= 2
        (U, B, V), cost = trial, lower
        costs.append(cost)
    return costs


def _uf(A: np.ndarray) -> np.ndarray:
    return A @ spectral(lambda x: x**-0.5, A.T @ A)


def compare(setting: Setting) -> list[str]:
    most, names = 500, {"full": False, "diagonal": True}
    instances = [setting.instance(200, 200, 5, entries=16_000, seed=s) for s in setting.seeds]
    runs = {name: [descend(i, flag, most) for i in instances] for name, flag in names.items()}
    steps = {name: median(len(costs) - 1 for costs in each) for name, each in runs.items()}
    rows = [
        [name, steps[name], median(costs[-1] / costs[0] for costs in each)]
        for name, each in runs.items()
    ]
    text = [
        "## Diagonal against full B",
        f"200 × 200, rank 5, 40% observed, λ = {LAM:g}, median of {len(instances)}. Gradient "
        f"descent stops when the cost has fallen to {RECOVERED:g} of its first value, or after "
        f"{most} iterations. The paper finds a diagonal B slower: "
        f"{verdict(steps['full'] < steps['diagonal'])}.",
        table(["B", "Iterations", "Last cost over first"], rows),
    ]
    with setting.plot("diagonal", 1, text) as (axes,):
        for name, each in runs.items():
            axes.semilogy(each[0], label=f"{name} B")
        axes.set(xlabel="iteration", ylabel="cost")
    return text
