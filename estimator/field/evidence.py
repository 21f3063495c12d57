"""A window's surprise, and the simplest story that explains it: a few PMUs, or the loads."""

from dataclasses import dataclass, field

import numpy as np

from estimator.field.arrays import ANGLE, LEVEL, SLOPE, Indices, Mask, Reals

# Chi-squared with two degrees of freedom passes this once in 66 million tests.
SURPRISING = 36.0
_GRID_SURPRISING = 8.0  # standard deviations
_JUMP_VARIANCES = 10.0 ** np.arange(-4.0, 1.0, 0.5)  # against the forecast's own
_ANYTHING = 1e-2  # the precision of an error that may have any size
# However quiet a PMU is, a few times this (relative magnitude; about 0.3 us of angle) is no fault.
_NEGLIGIBLE = np.array([3e-4, 1.1e-4])[:, None] ** 2


@dataclass(frozen=True)
class Evidence:
    """Innovations v of covariance S, held as inv(S) v and inv(S): rows that say nothing are zero."""

    score: Reals  # (4m,)
    precision: Reals  # (4m, 4m)

    @staticmethod
    def of(innovation: Reals, covariance: Reals, measured: Mask, free: Mask) -> "Evidence":
        """What all PMUs share in a `free` quantity says nothing."""
        rows = np.flatnonzero(measured)
        precision = np.zeros_like(covariance)
        precision[np.ix_(rows, rows)] = np.linalg.inv(covariance[np.ix_(rows, rows)])
        shared = np.repeat(np.eye(4)[:, np.repeat(free, 2)], len(innovation) // 4, axis=0)
        lean = precision @ shared
        precision -= lean @ np.linalg.solve(shared.T @ lean + 1e-9 * np.eye(shared.shape[1]), lean.T)
        precision = (precision + precision.T) / 2
        return Evidence(precision @ innovation, precision)

    def rows_of(self, quantity: int, pmu: int) -> Indices:
        return len(self.score) // 4 * (2 * quantity + np.arange(2)) + pmu

    def without(self, quantity: int, pmu: int) -> tuple["Evidence", float]:
        """With one PMU's line left out; and the chi-squared that goes with it."""
        rows = self.rows_of(quantity, pmu)
        lean = self.precision[:, rows]
        inverse = np.linalg.inv(lean[rows] + _ANYTHING * np.eye(2))
        error = inverse @ self.score[rows]
        rest = Evidence(self.score - lean @ error, self.precision - lean @ inverse @ lean.T)
        return rest, float(error @ self.score[rows])

    def with_noise(self, factor: Reals, variance: float) -> "Evidence":
        """As if S were larger by variance x factor factor'."""
        lean = self.precision @ factor
        gain = np.linalg.solve(factor.T @ lean + np.eye(factor.shape[1]) / variance, lean.T).T
        return Evidence(self.score - gain @ (factor.T @ self.score), self.precision - gain @ lean.T)

    def after(self, earlier: "Evidence", memory: float) -> "Evidence":
        """A fading sum, in which a small but lasting error stands out. Innovations are independent."""
        return Evidence(self.score + memory * earlier.score, self.precision + memory**2 * earlier.precision)

    def own_precision(self) -> Reals:
        return np.maximum(self.precision.diagonal(), 0.0).reshape(2, 2, -1)

    def surprise(self, negligible: Reals | float = _NEGLIGIBLE) -> Reals:
        """Chi-squared (2, m) of each PMU's line against everything else."""
        pmus = len(self.score) // 4
        score, own = self.score.reshape(2, 2, pmus), self.own_precision()
        level, slope = own[:, LEVEL], own[:, SLOPE]
        mixed = np.append(self.precision.diagonal(pmus), np.zeros(pmus)).reshape(2, 2, pmus)[:, 0]
        a = 1 + level + negligible * (level**2 + mixed**2)
        b = mixed * (1 + negligible * (level + slope))
        c = 1 + slope + negligible * (slope**2 + mixed**2)
        u, v = score[:, LEVEL], score[:, SLOPE]
        return np.asarray((c * u**2 - 2 * b * u * v + a * v**2) / np.maximum(a * c - b**2, 1e-9 * a * c))

    def excess_along(self, factor: Reals) -> tuple[float, float]:
        """How much variance S lacks along `factor`, in standard deviations; and one of those."""
        seen = factor.T @ self.precision @ factor
        information = float((seen**2).sum())
        if information < 1e-6:
            return 0.0, 0.0
        excess = float(((factor.T @ self.score) ** 2).sum() - np.trace(seen))
        return excess / (2 * information) ** 0.5, (2 / information) ** 0.5


@dataclass(frozen=True)
class Anomaly:
    quantity: int
    pmu: int
    twin: int | None  # the only PMU that it was compared with
    slope_is_off: bool


@dataclass(frozen=True)
class Story:
    rest: Evidence
    anomalies: list[Anomaly] = field(default_factory=list)
    load_jump: float = 0.0  # a variance, against the forecast's own
    merit: float = 0.0  # twice the log of its odds against "nothing happened"


def explain(evidence: Evidence, loads: Reals | None, suspicion: Reals) -> Story:
    """`loads` is the factor of what a change of loads does to the lines; `suspicion` (m,) breaks ties."""
    best = _blame_pmus(evidence, suspicion)
    if loads is None or not (best.anomalies or evidence.excess_along(loads)[0] > _GRID_SURPRISING):
        return best
    spectrum, modes = np.linalg.eigh(loads.T @ evidence.precision @ loads)
    spread = 1 + _JUMP_VARIANCES[:, None] * np.maximum(spectrum, 0.0)
    explained = _JUMP_VARIANCES[:, None] * (modes.T @ (loads.T @ evidence.score)) ** 2 / spread
    merits = (explained - np.log(spread)).sum(axis=1) - 10
    likeliest = int(np.argmax(merits))
    for rung in range(likeliest, -1, -2):  # a faulty PMU would make the jump look larger than it is
        jump = float(_JUMP_VARIANCES[rung])
        story = _blame_pmus(evidence.with_noise(loads, jump), suspicion)
        if story.merit + merits[rung] > best.merit:
            best = Story(story.rest, story.anomalies, jump, story.merit + merits[rung])
        elif best.load_jump:
            break
    return best


def _blame_pmus(evidence: Evidence, suspicion: Reals) -> Story:
    anomalies, merit = [], 0.0
    for _ in range(2 * len(suspicion)):
        surprising = evidence.surprise() > SURPRISING
        if not surprising.any():
            break
        ranking = evidence.surprise(0.0) * surprising * suspicion
        quantity, pmu = divmod(int(np.argmax(ranking)), len(suspicion))
        rest, chi_squared = evidence.without(quantity, pmu)
        anomalies.append(
            Anomaly(
                quantity, pmu, _twin(evidence, rest, quantity, pmu), _slope_is_off(evidence, quantity, pmu)
            )
        )
        merit += chi_squared - 2 * np.log(chi_squared + 1) - 16
        evidence = rest
    return Story(evidence, anomalies, merit=merit)


def _twin(before: Evidence, after: Evidence, quantity: int, pmu: int) -> int | None:
    was, now = before.own_precision()[quantity, LEVEL], after.own_precision()[quantity, LEVEL]
    twins = [int(other) for other in np.flatnonzero((now < 0.02 * was) & (was > 1)) if other != pmu]
    return twins[0] if twins else None


def _slope_is_off(evidence: Evidence, quantity: int, pmu: int) -> bool:
    level, slope = evidence.rows_of(quantity, pmu)
    precision, score = evidence.precision, evidence.score
    lean = precision[level, slope] / (precision[level, level] + _ANYTHING)
    own = precision[slope, slope] - lean * precision[level, slope]
    return quantity == ANGLE and bool((score[slope] - lean * score[level]) ** 2 > 16 * (own + 1))
