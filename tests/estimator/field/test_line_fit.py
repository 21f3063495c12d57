import numpy as np

from estimator.field.line_fit import fit_lines, unwrapped_angles

TIME_S = np.arange(20) / 20


def test_differences_between_lines_are_those_of_a_fit_with_an_unknown_in_every_frame():
    rng = np.random.default_rng(1)
    values, used, variance = rng.normal(size=(2, 20, 3)), rng.random((20, 3)) > 0.3, np.array([1.0, 4.0, 9.0])
    fit = fit_lines(TIME_S, values * used, used, np.stack([variance, variance]), np.array([False, True]))

    frame, pmu = np.nonzero(used)
    own = np.eye(3)[pmu]
    lines = np.hstack([own, own * (TIME_S[frame, None] - 0.5)])
    root = variance[pmu] ** -0.5
    plain = np.linalg.lstsq(lines * root[:, None], values[0][used] * root)[0].reshape(2, 3)
    with_common = np.hstack([lines, np.eye(20)[frame]]) * root[:, None]
    free = np.linalg.lstsq(with_common, values[1][used] * root)[0][:6].reshape(2, 3)
    np.testing.assert_allclose(fit.lines[0], plain, atol=1e-6)
    np.testing.assert_allclose(np.diff(fit.lines[1]), np.diff(free), atol=1e-6)


def test_angles_unwrap_across_a_gap_of_more_than_half_a_turn():
    true = 2 * np.pi * 3 * TIME_S[:, None] + [0.0, 2.0]
    present = np.ones((20, 2), bool)
    present[8:13] = False
    angles = unwrapped_angles(TIME_S, np.exp(1j * true), present)
    np.testing.assert_allclose(angles[present], true[present], atol=1e-9)
