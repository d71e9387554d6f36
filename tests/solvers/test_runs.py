from admix.solvers.runs import TO_THE_END, Run, SeparateRuns, race


def climbers(speeds, limits):
    """Runs whose merit grows by their speed in each iteration, up to their limit."""
    asked = []

    def carry_on(run, iterations):
        asked.append((run.model, iterations))
        run.merit = min(speeds[run.model] * run.budget, limits[run.model])

    return SeparateRuns([Run(model=index) for index in range(len(speeds))], carry_on), asked


def test_only_the_best_go_on_and_none_repeats_its_iterations():
    runs, asked = climbers([1, 3, 2], [99, 7, 50])
    assert [run.model for run in race(runs, [(2, 2), (5, 1)]).runs] == [2]
    assert asked == [(0, 2), (1, 2), (2, 2), (1, 3), (2, 3)]


def test_a_leader_that_falls_back_when_finished_gives_way():
    limits = [9, 9, 9]
    runs, _ = climbers([3, 2, 1], limits)
    runs.advance(2)
    limits[0] = 3
    assert runs.finished_leader().model == 1
    assert [run.budget for run in runs.runs] == [TO_THE_END, TO_THE_END, 2]
