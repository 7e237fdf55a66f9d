"""Stopping a search, watching it, and being told what is wrong with its arguments."""

import subprocess
import sys

import numpy as np
import pytest

from selfopt.design.search import best_subsets, running, subset_loss
from selfopt.design.search.floor import least_possible_loss
from selfopt.design.search.kernels.state import SubsetProblem
from selfopt.errors import BadInput
from tests.support.subsets import enumerated_losses, random_problem

# Size 14 would take years: it is one short of cancelling the disturbances, and the noise is tiny.
ENDLESS = random_problem(120, 2, 14, 1e-7, seed=0)


class Clock:
    """Moves a step each time that the search looks at it, however fast the machine is."""

    STEP = 0.006  # s: the easy size needs about 120 turns, and gets every other one
    now = 0.0

    def monotonic(self):
        self.now += self.STEP
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(running, "time", clock := Clock())
    return clock


def test_a_time_limit_gives_the_best_so_far_and_spares_the_easy_sizes(clock):
    hard, easy = best_subsets(*ENDLESS, [14, 119], time_limit=2)
    assert 2 <= clock.now <= 2 + 2 * clock.STEP
    assert (hard.proven, easy.proven) == (False, True)
    assert hard.loss == pytest.approx(subset_loss(*ENDLESS, hard.subset))


def test_every_size_has_an_answer_even_with_no_time():
    results = best_subsets(*ENDLESS, range(10, 15), time_limit=0)
    assert [(result.size, result.proven) for result in results] == [
        (size, False) for size in range(10, 15)
    ]


def test_a_search_cut_short_says_how_much_better_the_best_could_be():
    problem = random_problem(43, 3, 70, 0.1, seed=5)
    (cut,) = best_subsets(*problem, [20], time_limit=0)
    assert not cut.proven
    assert cut.loss / 10 < cut.bound < cut.loss
    assert best_subsets(*problem, [4])[0].bound is None


@pytest.mark.parametrize("criterion", ["average", "worst"])
@pytest.mark.parametrize("noise", [1, 0.1, 1e-6])
@pytest.mark.parametrize(("size", "forced"), [(3, 0), (5, 2), (9, 1)])
def test_no_subset_beats_the_bound(criterion, noise, size, forced):
    G, F, w = random_problem(11, 2, 4, noise, seed=size)
    problem = SubsetProblem((np.hstack([F, G]) / w[:, None]).T, 4, 2, size, criterion == "worst")
    least = enumerated_losses(G, F, w, size, criterion, forced=range(11 - forced, 11))[0]
    closeness = 0.8 if size == 9 else 0  # with most rows in, fractions of them gain little
    assert closeness * least < least_possible_loss(problem, forced) <= least * (1 + 1e-6)


def test_threads_give_the_same_answers_even_among_ties():
    twice = [np.concatenate([part, part]) for part in random_problem(12, 3, 5, 0.1, seed=3)]
    alone, shared = (best_subsets(*twice, range(3, 25), best=2, workers=n) for n in (1, 3))
    assert alone == shared
    assert len(alone) == 2 * 21 + 1


def test_an_interruption_stops_every_thread():
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        best_subsets(*ENDLESS, [13, 14], workers=2, progress=interrupt)


def test_progress_rises_to_the_number_of_sizes(clock):
    calls = []
    best_subsets(*ENDLESS, [2, 14], time_limit=1.5, progress=lambda *call: calls.append(call))
    assert len(calls) > 2
    assert calls == sorted(calls)
    assert calls[-1] == (2, 2)


def test_importing_the_search_leaves_numba_alone():
    code = "import sys, selfopt.design.search; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


PARALLEL = np.array([[1.0, 2.0], [2, 4], [3, 6], [0, 1]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sizes": [1]}, "2 inputs need at least 2"),
        ({"sizes": [4], "excluded": [0]}, "too few candidates; there are 3"),
        ({"sizes": []}, "at least one size"),
        ({"sizes": [2.5]}, "sizes: expected whole numbers"),
        ({"forced": [0, 1, 3]}, "3 measurements are forced"),
        ({"forced": [4]}, "no row 4; the rows are 0 to 3"),
        ({"excluded": [-1]}, "no row -1"),
        ({"forced": [1], "excluded": [1]}, "both forced and excluded"),
        ({"excluded": [3]}, "no subset has full rank.*span 1 of the 2"),
        ({"forced": [0, 1]}, "no subset has full rank.*start at size 3"),
        ({"best": 0}, "best: expected 1 to"),
        ({"workers": 0}, "workers: expected 1 or more"),
        ({"criterion": "mean"}, 'expected "average" or "worst"'),
        ({"time_limit": float("nan")}, "time limit"),
        ({"w": [1, 1, 0, 1]}, r"w\[2\]: expected an error above zero"),
        ({"w": [1, 1e-300, 1, 1]}, "row 1.*check the units"),
        ({"w": [1, 1]}, "w: expected a list of 4.*found a list of 2"),
        ({"F": np.ones((3, 2))}, "F: expected a matrix of 4 rows.*found 3 × 2"),
        ({"F": [[1], [np.nan], [1], [1]]}, r"F\[1, 0\].*found NaN"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"G": PARALLEL, "F": np.ones((4, 1)), "w": np.ones(4), "sizes": [2]}
    with pytest.raises(BadInput, match=message):
        best_subsets(**arguments | change)
