"""What ISOPE does when the plant, the operator or the solver does not oblige."""

import pickle

import numpy as np
import pytest

from tests.support.isope_loop import LAGUERRE, STEADY, ClosedLoop, LaggedPlant, run_job

LOOPS = {"u1": (0.0, 10.0), "u2": (0.0, 10.0)}
COST = "(y1 - 6)**2 + (y2 - 3)**2 + 10"
BOTH = pytest.mark.parametrize(
    "estimator", [LAGUERRE, STEADY | {"estimator": "broyden"}], ids=["laguerre", "broyden"]
)


def make(settings=LAGUERRE, noise=0.0, seed=0, **options):
    def steady(v):
        return {"y1": v["u1"] + plant.upset, "y2": v["u2"]}

    plant = LaggedPlant(steady, {"u1": 2.0, "u2": 8.0}, noise=noise, seed=seed)
    plant.upset = 0.0
    return ClosedLoop(plant, {"cost": COST} | settings, LOOPS, **options)


def history(loop, last=0):
    return np.array([list(cycle.setpoints.values()) for cycle in loop.past[-last:]])


def until_a_job(loop):
    while not (job := loop.cycle(answer=False).job):
        assert loop.time < 2000
    return job


@BOTH
def test_moves_obey_limits_and_rate_limits_and_excitation_survives_at_a_limit(estimator):
    loop = make(estimator | {"cost": "y1 - y2"}, rates={"u1": 0.15, "u2": 0.3}).converge(3000)
    U = history(loop)
    assert U.min() >= 0 and U.max() <= 10
    assert np.all(np.abs(np.diff(U, axis=0)).max(axis=0) <= np.array([0.15, 0.3]) + 1e-12)
    assert loop.resting == pytest.approx({"u1": 0, "u2": 10}, abs=0.1)
    assert np.ptp(U[-100:], axis=0).min() > 0.25


def test_steps_stay_in_the_trust_region_and_shrink_with_doubt():
    def largest_steps(noise):
        loop = make(LAGUERRE | {"cost": "y1", "step": 0.005}, noise=noise)
        centres = [loop.run(1).resting["u1"] for _ in range(200)]
        return np.sort(np.abs(np.diff(centres)))[-15:]

    assert largest_steps(0.0) == pytest.approx(np.full(15, 0.05))
    assert largest_steps(10.0).mean() < 0.025


def test_the_gradient_is_reported_in_the_users_units():
    figures = make(LAGUERRE | {"cost": "3*y1 - y2"}, noise=0.02).run(150).proposals[-1].figures
    assert figures["gradient"] == pytest.approx({"u1": 3, "u2": -1}, abs=0.1)
    assert 0.005 < figures["gradient_error"]["u1"] < 0.1


@BOTH
def test_excitation_fades_at_the_optimum_and_returns_when_the_cost_drifts(estimator):
    loop = make(estimator, noise=0.01).converge(3000).run(600)
    assert loop.converged and loop.proposals[-1].figures["excitation"] == {"": 0}
    assert not np.ptp(history(loop, 500), axis=0).any()
    assert loop.setpoints == pytest.approx({"u1": 6, "u2": 3}, abs=0.2)
    loop.plant.upset = 2.0
    loop.run(100)
    assert "the cost has drifted" in loop.events[-1].text
    assert loop.converge(3000).resting == pytest.approx({"u1": 4, "u2": 3}, abs=0.2)


def test_a_constraint_is_guarded_at_rest_with_the_last_gradient():
    loop = make(LAGUERRE | {"constraints": {"y1": {"max": 5}}}).converge(3000).run(200)
    loop.plant.upset = 0.5
    loop.run(60)  # too soon for a new estimate
    assert any(event.alarm and "y1 is" in event.text for event in loop.events)
    assert max(cycle.values["y1"] for cycle in loop.past[-25:]) < 5.01
    assert loop.converge(3000).resting["u1"] == pytest.approx(4.5, abs=0.02)


@BOTH
def test_excitation_that_cannot_be_set_back_far_enough_is_made_smaller(estimator):
    # The excitation of u2 moves the constraint far more than u1 can make up for nearby.
    limit = {"both": {"expression": "y1 + y2", "max": 7}}
    settings = {"constraints": limit, "excitation": {"u1": 0.01, "u2": 0.1}, "cost": "-y1 - y2/2"}
    loop = make(estimator | settings).converge(4000)
    assert loop.proposals[-2].figures["excitation"][""] < 1
    assert loop.run(300).resting == pytest.approx({"u1": 7, "u2": 0}, abs=0.05)
    assert history(loop, 450).sum(axis=1).max() < 7.02
    assert loop.converged and "converged" in loop.events[-1].text


def test_widening_a_limit_ends_a_rest():
    loop = make()
    loop.limits["u1"] = (0.0, 4.0)
    assert loop.converge(3000).resting["u1"] == pytest.approx(4, abs=0.01)
    loop.run(100).limits["u1"] = (0.0, 10.0)
    assert loop.run(20).converge(3000).resting["u1"] == pytest.approx(6, abs=0.05)


@BOTH
def test_a_loop_that_cannot_move_is_left_and_the_others_go_on(estimator):
    loop = make(estimator).run(1200, room={"u2": (8.0, 8.0)})
    assert loop.resting == pytest.approx({"u1": 6, "u2": 8}, abs=0.1)
    assert loop.run(100).converge(3000).resting == pytest.approx({"u1": 6, "u2": 3}, abs=0.2)


def test_the_search_does_not_run_ahead_of_a_setpoint_that_has_stuck():
    loop = make(LAGUERRE | {"cost": "-y1 - y2"}).run(110)
    stuck, write = loop.setpoints["u1"], loop.plant.set
    loop.plant.set = lambda name, value: name == "u1" or write(name, value)
    assert loop.run(100).resting["u1"] < stuck + 1.3


def test_bad_samples_and_held_periods_stay_out_of_the_fit():
    loop = make(LAGUERRE | {"cost": "3*y1 - y2", "step": 0.001}).run(110)
    proposal = loop.cycle(spoil=lambda values: {"y2": 1e6})
    assert proposal.hold == "no good value of y1" and not proposal.targets
    loop.run(30, acting=False, spoil=lambda values: {"y1": -1e6, "y2": 1e6})
    assert not any(proposal.job for proposal in loop.proposals[-31:])
    latest = loop.run(40).proposals[-1]
    assert latest.cause == "stepping down the gradient"
    assert latest.figures["gradient"] == pytest.approx({"u1": 3, "u2": -1}, abs=1e-3)


@BOTH
def test_missed_cycles_do_not_stall_the_search(estimator):
    loop = make(estimator)
    while not loop.run(6).converged:
        loop.plant.advance(1)
        loop.time += 1
        assert loop.time < 3000
    assert loop.resting == pytest.approx({"u1": 6, "u2": 3}, abs=0.2)


def test_a_setpoint_that_the_operator_moved_during_a_pause_is_the_new_start():
    loop = make().run(150).run(3, acting=False)
    before = loop.resting
    loop.plant.set("u1", 9.0)
    loop.run(3, acting=False).run(3)
    assert loop.resting == pytest.approx(before | {"u1": 9.0})
    assert loop.setpoints["u1"] == pytest.approx(9, abs=0.31)


@BOTH
def test_a_failing_model_holds_the_setpoints_until_it_works_again(estimator):
    def model(v):
        return {"y1": v["u1"] / working, "y2": v["u2"]}

    working = 1
    loop = make(estimator, model=model).run(150)
    working = 0
    loop.run(200)
    assert not np.ptp(history(loop, 100), axis=0).any()
    (alarm,) = [event for event in loop.events if event.alarm]
    assert "ZeroDivisionError" in alarm.text and "holding the setpoints" in alarm.text
    working = 1
    assert loop.converge(4000).resting == pytest.approx({"u1": 6, "u2": 3}, abs=0.2)


def test_the_model_is_called_only_in_jobs():
    calls = []
    loop = make(model=lambda v: calls.append(v) or {"y1": v["u1"]})
    loop.run(300, answer=False)
    assert len(calls) == 1


def test_a_late_answer_holds_the_setpoints_and_is_not_used():
    loop = make().run(120)
    late = run_job(until_a_job(loop))
    centre = loop.resting
    loop.run(30, answer=False)
    assert "took more than 5s" in loop.events[-1].text and loop.events[-1].alarm
    assert not np.ptp(history(loop, 20), axis=0).any()
    until_a_job(loop)
    loop.solved = late
    assert "too late" in loop.cycle().events[0].text
    assert loop.resting == centre
    assert loop.converge(3000).resting == pytest.approx({"u1": 6, "u2": 3}, abs=0.05)


def test_an_answer_from_before_a_pause_is_not_used():
    loop = make().run(120)
    answer = run_job(until_a_job(loop))
    centre = loop.run(1, acting=False).resting
    loop.solved = answer
    assert loop.run(1).resting == centre


def test_an_answer_in_an_unknown_format_is_not_used():
    loop = make().run(120)
    loop.solved = run_job(until_a_job(loop)) | {"format": 2}
    proposal = loop.cycle()
    assert not proposal.targets and proposal.events[0].alarm


def test_a_plant_that_never_settles_raises_an_alarm_and_is_left_alone():
    loop = make(STEADY | {"estimator": "broyden"})
    for _ in range(450):
        loop.plant.upset += 0.01
        loop.cycle()
    assert "no steady state" in loop.events[0].text
    assert not np.ptp(history(loop), axis=0).any()


@BOTH
def test_after_a_restart_the_window_comes_back(estimator):
    def cycles_until_a_gradient(recalled):
        loop = make(estimator).run(180)
        since = loop.time - loop.law.recall_seconds
        loop.memory = loop.law.start([c for c in loop.past if recalled and c.time >= since])
        loop.solved, loop.acted = None, False
        return next(k for k in range(500) if "gradient" in loop.cycle().figures)

    assert cycles_until_a_gradient(True) < 32
    assert cycles_until_a_gradient(False) > 80


def test_a_restart_does_not_return_to_the_models_optimum():
    loop = make(LAGUERRE | {"start": "model"}, model=lambda v: {"y1": v["u1"] + 2, "y2": v["u2"]})
    assert loop.run(10).proposals[-1].cause == "moving to the model's optimum"
    loop.memory = loop.law.start(loop.converge(3000).past[-200:])
    assert loop.run(100).resting["u1"] == pytest.approx(6, abs=0.1)
    assert history(loop, 100)[:, 0].min() > 5.3


@BOTH
def test_the_same_cycles_give_the_same_moves_and_memory_is_never_changed(estimator):
    first, second = make(estimator, noise=0.05).run(150), make(estimator, noise=0.05).run(150)
    memory, copy = first.memory, pickle.loads(pickle.dumps(first.memory))
    assert history(first.run(100)).tolist() == history(second.run(100)).tolist()
    assert memory == copy


@BOTH
def test_memory_is_bounded_by_the_window(estimator):
    loop = make(estimator, noise=0.05)
    early, late = (len(pickle.dumps(loop.run(700).memory)) for _ in range(2))
    assert late < 1.05 * early
