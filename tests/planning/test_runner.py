"""The loop and its key for "better", with stub engines."""

import pytest
import torch
from planning.stubs import BAD, DECLINED, FAILED, GOOD, PASSED, POOR, UNRELIABLE, Stub, problems

from torch_snm import Flag
from torch_snm.estimators.budget import Budget
from torch_snm.planning.runner import Step, run_plan
from torch_snm.runtime import clock


def run(*scripts, budget=None):
    """Each problem's winning engine, flags and story; the engines; and the standings."""
    engines = [Stub("abc"[i], script, float(i)) for i, script in enumerate(scripts)]
    plan = [Step(engine, lambda *_: True) for engine in engines]
    standings = run_plan(plan, problems(len(scripts[0])), budget or Budget())
    kept = {}
    lines = standings.stories()
    for candidate in standings.candidates():
        for i, position in enumerate(candidate.index.tolist()):
            winner, flags = int(candidate.mode[i, 0]), Flag(int(candidate.report.flags[i]))
            kept[position] = winner, flags, lines[position]
    return [kept[i] for i in sorted(kept)], engines, standings


def test_a_problem_stops_at_its_first_acceptable_fit():
    kept, engines, standings = run([GOOD, POOR, DECLINED], [BAD, GOOD, PASSED], [BAD, BAD, GOOD])
    assert [winner for winner, *_ in kept] == [0, 1, 2]
    assert [engine.calls[0][0] for engine in engines] == [[0, 1, 2], [1, 2], [2]]
    assert standings.evaluations.tolist() == [100, 200, 200]


@pytest.mark.parametrize(
    ("better", "worse"), [(POOR, BAD), (BAD, UNRELIABLE), (UNRELIABLE, FAILED), (FAILED, DECLINED)]
)
def test_the_better_candidate_is_kept_whichever_comes_first(better, worse):
    kept, *_ = run([better, worse], [worse, better])
    assert [winner for winner, *_ in kept] == [0, 1]


def test_modes_that_one_engine_saw_are_not_forgotten_by_the_next():
    seen = BAD | {"flags": Flag.MULTIMODAL}
    kept, *_ = run([seen, seen], [GOOD, GOOD | {"flags": Flag.MODES_COVERED}])
    assert [(winner, Flag.MULTIMODAL in flags) for winner, flags, _ in kept] == [
        (1, True),
        (1, False),
    ]


@pytest.mark.parametrize("seen", [Flag.MULTIMODAL, Flag.MODES_COVERED])
def test_the_modes_of_a_losing_engine_count_against_the_winner(seen):
    loser = BAD | {"flags": seen}
    kept, *_ = run([POOR, loser], [loser, GOOD])
    assert [(winner, Flag.MULTIMODAL in flags) for winner, flags, _ in kept] == [
        (0, True),
        (1, True),
    ]


def test_every_attempt_is_told():
    kept, *_ = run([DECLINED, GOOD], [POOR, PASSED], [FAILED, PASSED])
    assert [story for *_, story in kept] == [
        "a (declined: it has no wheels); b (poor margins); c (failed: stalled); kept the b",
        "a (good)",
    ]


def test_a_problem_that_every_engine_declines_is_an_error_with_the_remedy():
    with pytest.raises(ValueError, match="Add some"):
        run([GOOD, DECLINED])


def test_an_engine_gets_what_the_others_left_of_a_strict_budget():
    kept, engines, _ = run([DECLINED, PASSED], [POOR, POOR], [BAD, BAD], budget=Budget(300, True))
    assert engines[1].calls == [([1], 300), ([0], 200)]
    assert engines[2].calls == [([1], 200)]
    assert "c (too little budget left)" in kept[0][2]


def test_an_engine_that_is_stopped_loses_only_what_it_had_not_finished():
    with clock.until(clock.Deadline(0.0, 0.0)):
        assert clock.out_of_time()
        kept, _, standings = run([GOOD, clock.OutOfTime], [GOOD, GOOD])
    assert [Flag.CUT_SHORT in flags for _, flags, _ in kept] == [True, True]
    assert kept[1][2] == "a (out of time)"
    assert torch.equal(standings.answered, torch.tensor([True, False]))


def test_no_second_fit_starts_after_the_deadline():
    with clock.until(clock.Deadline(0.0, 1e12)):
        kept, engines, _ = run([POOR, DECLINED], [GOOD, GOOD])
    assert engines[1].calls[0][0] == [1]
    assert "b (out of time)" in kept[0][2]
    assert all(Flag.CUT_SHORT in flags for _, flags, _ in kept)
