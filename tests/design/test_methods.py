"""Each method against its textbook formula, through a study of a linear plant."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import sqrtm

from selfopt.design import design
from selfopt.design.structure import selection
from selfopt.design.structure.methods import least_loss, local_loss
from selfopt.errors import BadInput
from tests.support import studies
from tests.support.studies import LINEAR, LINEAR_STUDY, line_with, make_study

Gy, Gyd, Juu, Jud, w = map(
    np.array, (studies.GY, studies.GYD, studies.JUU, studies.JUD, studies.ERRORS)
)
HALF_RANGES = np.array([1.0, 0.5])
SENSITIVITY = Gyd - Gy @ np.linalg.solve(Juu, Jud)


def textbook(rows, Wd=HALF_RANGES / 3**0.5, norm="fro"):
    rows = list(rows)
    Y = np.hstack([SENSITIVITY[rows] * Wd, np.diag(w[rows])])
    H = np.linalg.solve(Y @ Y.T, Gy[rows]).T
    if np.linalg.matrix_rank(H @ Gy[rows]) < 2:
        return H, np.inf
    H = np.linalg.solve(H @ Gy[rows], H)
    return H, np.linalg.norm(sqrtm(Juu) @ H @ Y, norm) ** 2 / 2


def run(folder, settings, measurements=""):
    extra = f"{measurements}\n[design]\ntest_scenarios = 8\nranking_scenarios = 32\n{settings}"
    return design(make_study(folder, LINEAR, LINEAR_STUDY, extra=extra))


@pytest.fixture(params=["one by one", "branch and bound"], autouse=True)
def either_search(request, monkeypatch):
    """These studies have so few subsets that they would never reach the compiled search."""
    if request.param == "branch and bound":
        monkeypatch.setattr(selection, "_FEW_SUBSETS", 1)


def rows_of(names):
    return [int(name[1:]) for name in names]


def test_exact_local_finds_the_enumerated_best_subset_and_its_h(tmp_path):
    result = run(tmp_path, 'method = "exact-local"\nsize = 3')
    best = min(combinations(range(6), 3), key=lambda rows: textbook(rows)[1])
    H, loss = textbook(best)
    assert rows_of(result.design.measurements) == list(best)
    assert np.allclose(result.design.H, H, atol=1e-6)
    assert np.allclose(result.design.setpoint, H @ np.full(3, 10.0), atol=1e-5)
    assert np.allclose(result.design.Juu, Juu, atol=1e-6)
    assert result.design.predicted["local_loss"] == pytest.approx(loss, rel=1e-5)
    for size, choice in result.curve.items():
        least = min(textbook(rows)[1] for rows in combinations(range(6), size))
        assert choice.loss == pytest.approx(least, rel=1e-5)
    assert list(result.curve) == [2, 3, 4, 5, 6]


def test_the_worst_case_uses_the_whole_range_and_the_largest_singular_value(tmp_path):
    result = run(tmp_path, 'method = "exact-local"\ncriterion = "worst"\nsize = 3\nshortlist = 1')
    least = min(textbook(rows, HALF_RANGES, 2)[1] for rows in combinations(range(6), 3))
    assert result.design.predicted["local_loss"] == pytest.approx(least, rel=1e-5)


def test_gsoc_agrees_with_exact_local_on_a_linear_plant_and_predicts_its_score(tmp_path):
    extra = '[design]\nsubset = ["y0", "y1", "y4"]\nscenarios = 128\ntest_scenarios = 512'
    result = design(make_study(tmp_path, LINEAR, LINEAR_STUDY, extra=extra + '\nfallbacks="none"'))
    H, loss = textbook([0, 1, 4])
    assert np.allclose(result.design.H, H, atol=0.01)
    assert result.scored.biased.mean == pytest.approx(loss, rel=0.12)
    bias = sum(result.bias_losses.values())
    assert result.scored.perfect.mean == pytest.approx(loss - bias, rel=0.03)
    moves = np.linalg.solve(Juu, Jud) * HALF_RANGES / 3**0.5
    assert result.today.perfect.mean == pytest.approx(np.trace(moves.T @ Juu @ moves) / 2, rel=0.01)


@pytest.mark.parametrize("method", ["nullspace", "extended-nullspace"])
@pytest.mark.parametrize("size", [4, 5])
def test_nullspace_methods_cancel_the_disturbances_with_the_least_noise(tmp_path, method, size):
    result = run(tmp_path, f'method = "{method}"\nsize = {size}')

    def extended(rows):
        rows = list(rows)
        gains = np.hstack([Gy, Gyd])[rows] / w[rows, None]
        H = np.hstack([np.eye(2), np.linalg.solve(Juu, Jud)]) @ np.linalg.pinv(gains) / w[rows]
        return H, np.trace(Juu @ (H * w[rows]) @ (H * w[rows]).T) / 2

    best = min(combinations(range(6), size), key=lambda rows: extended(rows)[1])
    assert rows_of(result.design.measurements) == list(best)
    assert np.allclose(result.design.H, extended(best)[0], atol=1e-5)
    assert np.allclose(result.design.H @ SENSITIVITY[list(best)], 0, atol=1e-5)
    assert result.scored.perfect.worst < 1e-7


def test_max_gain_holds_single_measurements(tmp_path):
    result = run(tmp_path, 'method = "max-gain"\nshortlist = 1')
    best = min(combinations(range(6), 2), key=lambda rows: textbook(rows)[1])
    assert rows_of(result.design.measurements) == list(best)
    assert np.allclose(result.design.H, np.linalg.inv(Gy[list(best)]), atol=1e-6)


def test_each_fallback_is_the_best_design_without_its_measurement(tmp_path):
    found = run(tmp_path, 'method = "exact-local"\nsize = 3').design
    assert [fallback.without for fallback in found.fallbacks] == found.measurements
    for fallback in found.fallbacks:
        others = [row for row in range(6) if f"y{row}" != fallback.without]
        best = min(combinations(others, 3), key=lambda rows: textbook(rows)[1])
        assert rows_of(fallback.measurements) == list(best)
        assert np.allclose(fallback.H, textbook(best)[0], atol=1e-6)
        assert np.allclose(fallback.setpoint, np.sum(fallback.H, axis=1) * 10, atol=1e-5)
        assert np.allclose(fallback.Juu, Juu, atol=1e-6)


def test_fallbacks_can_be_kept_to_the_chosen_measurements(tmp_path):
    result = run(tmp_path, 'subset = ["y0", "y1", "y3"]\nfallbacks = "chosen"\nscenarios = 8')
    assert [f.measurements for f in result.design.fallbacks] == [["y0", "y1"]]
    assert any("no fallback without y0" in warning for warning in result.warnings)


def test_groups_are_forced_or_excluded_and_constants_are_dropped(tmp_path):
    more = "still = { error = 1 }\np = { error = 1e-3, groups = ['lab'] }\n"
    settings = 'method = "exact-local"\nsize = 3\nforce = ["y5"]\n'
    assert "p" in run(tmp_path, settings, more).design.measurements
    result = run(tmp_path, settings + 'exclude = ["lab"]', more)
    allowed = [rows for rows in combinations(range(6), 3) if 5 in rows]
    best = min(allowed, key=lambda rows: textbook(rows)[1])
    assert rows_of(result.design.measurements) == list(best)
    assert result.screened == ["still"]


def test_a_price_is_explained_and_not_cancelled(tmp_path):
    model = line_with(cost="(u - d) ** 2 + v['price'] * u")
    price = "[disturbances.price]\nnominal = 0\nrange = [-0.4, 0.4]"
    result = design(make_study(tmp_path, model, changes={'"gsoc"': '"nullspace"'}, extra=price))
    assert np.allclose(result.design.H, [[-1, 4]], atol=1e-6)
    (warning,) = (text for text in result.warnings if "price" in text)
    assert "H Gy = 0" in warning
    # The optimum moves by half the price, and the combination does not follow.
    assert result.scored.perfect.mean == pytest.approx(0.4**2 / 3 / 4, rel=0.05)


def test_a_disturbance_that_looks_like_the_input_has_no_nullspace(tmp_path):
    model = line_with(y1="3 * (u + d)", y2="u + d")
    with pytest.raises(BadInput, match=r"H Gy is singular.*looks just like"):
        design(make_study(tmp_path, model, changes={'"gsoc"': '"nullspace"'}))


def test_least_loss_is_free_of_units_and_survives_tiny_errors():
    units = np.geomspace(1e-6, 1e6, 6)[:, None]
    tiny = w * 1e-8
    H = least_loss(Gy * units, SENSITIVITY * units, tiny * units[:, 0]) * units.T
    exact = np.hstack([np.eye(2), np.linalg.solve(Juu, Jud)])
    exact = exact @ np.linalg.pinv(np.hstack([Gy, Gyd]) / w[:, None]) / w
    assert np.allclose(H, exact, atol=1e-6)
    loss = np.trace(Juu @ (exact * tiny) @ (exact * tiny).T) / 2
    assert local_loss(H, Juu, SENSITIVITY, tiny, "average") == pytest.approx(loss, rel=1e-4)


def test_a_forced_measurement_without_gain_raises_the_smallest_size(tmp_path):
    settings = 'method = "exact-local"\nforce = ["y3"]\n'
    assert list(run(tmp_path, settings + "size = 3").curve) == [3, 4, 5, 6]
    with pytest.raises(BadInput, match=r"design\.force: H Gy is singular for every subset of 2"):
        run(tmp_path, settings + "size = 2")
