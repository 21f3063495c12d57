import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimator.interface import Window
from estimator.parameters import Noise, ProcessNoise
from estimator.sase import Blse, GroundTruth, Sase
from hil.grids import load_grid
from tests.estimator.algorithm_1 import Algorithm1

RAD_PER_US = 2e-6 * np.pi * 60
TIME_S = np.arange(12) / 12
SKEW_PPM, OFFSET_US = np.array([20.0, -10, 5, 0]), np.array([0.5, -0.3, 0, 0.1])


@pytest.fixture(scope="module")
def grid():
    return load_grid("ieee123")


@pytest.fixture(scope="module")
def buses(grid):
    """Two PMUs share a bus and one is at the slack, so the covariance between them is singular."""
    return [grid.index_of(bus) for bus in (57, 35, 35, 150)]


def clock_error_s(window):
    return 1e-6 * (OFFSET_US + SKEW_PPM * window.time_s[:, None])


def frames(grid, buses, seed, second=0, loss=0.3):
    """A clock that is ahead by d reports an angle too small by 2 pi f d."""
    rng = np.random.default_rng(seed)
    true = grid.power_flow(grid.prior().draw_loads(rng)).voltage_pu[buses]
    magnitude, angle = rng.normal(0, 1e-3, (2, len(TIME_S), len(buses)))
    late = RAD_PER_US * (OFFSET_US + SKEW_PPM * TIME_S[:, None])
    measured = true * (1 + magnitude) * np.exp(1j * (angle - late))
    measured[rng.random(measured.shape) < loss] = np.nan
    return Window.of(TIME_S, measured, second)


def step_through(literal, window):
    voltages = []
    for t, measured in zip(window.time_s, window.voltage_pu, strict=True):
        literal.step(t, measured)
        voltages.append(literal.voltage)
    return voltages


def assert_same_state(sase, estimate, literal, grid):
    n, sigma = literal.n, np.sqrt(np.diag(literal.sigma))
    assert_allclose(estimate.voltage_pu, literal.voltage, atol=1e-10)
    stated = np.r_[estimate.magnitude_sigma_pu, estimate.angle_sigma_rad]
    assert_allclose(stated**2, literal.voltage_variance(literal.sigma), rtol=1e-6)
    assert_allclose(np.r_[estimate.skew_ppm, estimate.offset_us], -literal.x[2 * n :] / RAD_PER_US, atol=1e-7)
    stated = np.r_[estimate.skew_sigma_ppm, estimate.offset_sigma_us]
    assert_allclose(stated, sigma[2 * n :] / RAD_PER_US, rtol=1e-6)
    load, load_sigma = sase.loads()
    assert_allclose(load - grid.load_mva, literal.x[:n] + 1j * literal.x[n : 2 * n], atol=1e-9)
    assert_allclose(np.r_[load_sigma.real, load_sigma.imag], sigma[: 2 * n], rtol=1e-6)


@pytest.mark.parametrize("eta", [1.0, 0.4, 0.0])
def test_the_fast_form_equals_algorithm_1_with_missing_frames(grid, buses, eta):
    sase, literal = Sase(grid.prior(0.5, eta), buses, 60), Algorithm1(grid, buses, eta)
    for second in range(2):
        window = frames(grid, buses, second, second)
        literal.initialise()
        assert_allclose(sase.track(window), step_through(literal, window), atol=1e-10)
        assert_same_state(sase, sase.update(window), literal, grid)


def test_gains_are_kept_only_while_the_frames_and_the_model_repeat(grid, buses):
    sase, literal = Sase(grid.prior(), buses, 60), Algorithm1(grid, buses)
    windows = [frames(grid, buses, seed, loss=0) for seed in range(6)]
    for window in windows[2:]:
        window.voltage_pu[3:7, 1] = np.nan
    windows[4:] = [Window.of(TIME_S / 2, window.voltage_pu) for window in windows[4:]]
    for window in windows:
        literal.initialise()
        assert_allclose(sase.track(window), step_through(literal, window), rtol=0, atol=1e-10)
    sase.relinearise(grid.prior(0.5, 0.0))
    expected = step_through(Algorithm1(grid, buses, 0.0), windows[-1])
    assert_allclose(sase.track(windows[-1]), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("widest_rad", [0.1249, 0.999, 4])
def test_voltages_at_small_and_large_angles(grid, widest_rad):
    u = grid.voltage_pu
    angle = np.linspace(-widest_rad, widest_rad, len(u))
    expected = (abs(u) + 0.1) * np.exp(1j * (np.angle(u) + angle))
    assert_allclose(grid.prior().moved_by(np.r_[np.full(len(u), 0.1), angle]), expected, rtol=2e-15)


@pytest.mark.parametrize("carry", [False, True])
@pytest.mark.parametrize("w", [(0.0, 0.0, 0.0), (0.05, 1e-3, 1e-4)])
def test_process_noise_and_the_transition_equal_algorithm_1(grid, buses, w, carry):
    options = {"process_noise": ProcessNoise(1 / 12, *w), "carry": carry}
    sase, tracker = (Sase(grid.prior(), buses, 60, **options) for _ in range(2))
    literal = Algorithm1(grid, buses, w=w)
    for second in range(5):
        skipped = second in (2, 3)
        window = frames(grid, buses, second, second, loss=1.0 if skipped else 0.3)
        window.voltage_pu[[0, 5, 11]] = np.nan
        voltages = np.array(step_through(literal, Window.of(TIME_S[:11], window.voltage_pu[:11])))
        if not skipped:  # the filter never hears of those seconds, nor of the frames that every PMU lost
            kept = [1, 2, 3, 4, 6, 7, 8, 9, 10]
            heard = Window.of(window.time_s[kept], window.voltage_pu[kept], second)
            assert_same_state(sase, sase.update(heard), literal, grid)
            assert_allclose(tracker.track(heard), voltages[kept], atol=1e-10)
        literal.step(TIME_S[11], window.voltage_pu[11])
        literal.next_window() if carry else literal.initialise()


def test_a_carried_clock_is_followed_through_many_turns():
    grid = load_grid("two_node")
    sase = Sase(grid.prior(), [1], 60, Noise(skew_rad_s=1.0), carry=True)
    for second in range(20):
        measured = grid.voltage_pu[1] * np.exp(-1j * RAD_PER_US * 2000 * (second + TIME_S))
        estimate = sase.update(Window.of(TIME_S, measured[:, None], second))
    assert estimate.skew_ppm == pytest.approx([2000], abs=0.01)
    assert estimate.offset_us == pytest.approx([2000 * 19], abs=0.1)


def test_blse_is_algorithm_1_without_clocks(grid, buses):
    window, literal = frames(grid, buses, 3), Algorithm1(grid, buses, sigma_alpha=0, sigma_beta=0)
    estimate = Blse(grid.prior(), buses).update(window)
    assert_allclose(estimate.voltage_pu, step_through(literal, window)[-1], atol=1e-10)
    assert estimate.clock_table().isna().all(axis=None)


def test_the_ground_truth_removes_the_clock_errors_that_it_is_told(grid, buses):
    window = frames(grid, buses, 4)
    perfect = Window.of(TIME_S, window.voltage_pu * np.exp(1j * RAD_PER_US * 1e6 * clock_error_s(window)))
    estimate = GroundTruth(grid.prior(), buses, 60, clock_error_s).update(window)
    assert_allclose(estimate.voltage_pu, Blse(grid.prior(), buses).update(perfect).voltage_pu, atol=1e-12)


def test_a_fast_clock_has_a_positive_skew(grid, buses):
    estimate = Sase(grid.prior(), buses, 60).update(frames(grid, buses, 5, loss=0))
    assert np.all(abs(estimate.skew_ppm - SKEW_PPM) < 3 * estimate.skew_sigma_ppm)
    assert estimate.skew_sigma_ppm.max() < 3


def test_a_silent_pmu_has_no_clock_figures_and_an_empty_window_gives_the_prior(grid, buses):
    sase, window = Sase(grid.prior(), buses, 60), frames(grid, buses, 6)
    window.voltage_pu[:, 0] = np.inf
    assert sase.update(window).clock_table().isna().all(axis=1).tolist() == [True, False, False, False]
    empty = sase.update(Window.of([], np.empty((0, 4))))
    assert_allclose(empty.voltage_pu, grid.voltage_pu)
    assert_allclose(np.r_[empty.magnitude_sigma_pu, empty.angle_sigma_rad] ** 2, grid.prior().variance)
    assert np.isnan(empty.skew_ppm).all()


@pytest.mark.parametrize("carry", [False, True])
def test_a_grid_whose_loads_are_certain_still_gives_clocks(grid, buses, carry):
    measured = grid.voltage_pu[buses] * np.exp(-1j * RAD_PER_US * SKEW_PPM * TIME_S[:, None])
    estimate = Sase(grid.prior(0.0), buses, 60, carry=carry).update(Window.of(TIME_S, measured))
    assert_allclose(estimate.skew_ppm, SKEW_PPM, atol=0.1)
    assert not estimate.angle_sigma_rad.any()


def test_relinearising_moves_the_operating_point_and_keeps_carried_clocks(grid, buses):
    heavy = grid.at_forecast(2 * grid.load_mva)
    sase = Sase(grid.prior(), buses, 60, carry=True)
    before = sase.update(frames(grid, buses, 7))
    sase.relinearise(heavy.prior())
    after = sase.update(Window.of([], np.empty((0, 4)), second=1))
    assert_allclose(after.voltage_pu, heavy.voltage_pu)
    assert_allclose([after.skew_ppm, after.skew_sigma_ppm], [before.skew_ppm, before.skew_sigma_ppm])


def test_an_estimator_survives_pickling_and_gives_labelled_tables(grid, buses):
    sase, window = Sase(grid.prior(), buses, 60), frames(grid, buses, 8)
    table = pickle.loads(pickle.dumps(sase)).update(window).bus_table(grid.labels)
    assert table.loc[57, "angle_deg"] == np.degrees(np.angle(sase.update(window).voltage_pu[buses[0]]))
    assert table.loc[150].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda prior: Sase(prior, [], 60), "at least one PMU"),
        (lambda prior: Sase(prior, [450], 60), "indices run from 0 to 122"),
        (lambda prior: Sase(prior, [1, 2], 60).update(Window.of([0], [[1]])), "1 frames of 2 PMUs"),
        (lambda prior: Window.of([1.7e9], [[1]]), "from the whole second"),
        (lambda prior: Window.of([0, 0.5], [1, 1]), "give n times"),
        (lambda prior: Noise(angle_rad=0), "above zero"),
        (lambda prior: ProcessNoise(0.02, load=-1), "not negative"),
    ],
)
def test_misuse_is_named(grid, misuse, cause):
    with pytest.raises(ValueError, match=cause):
        misuse(grid.prior())
