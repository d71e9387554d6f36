import pytest
import torch
from examples_gaussian import gaussian

from admix import InputError
from admix.data.problem import Problem
from admix.data.source import Source
from admix.passes.statistics import collect


def test_sums_about_different_anchors_add_only_once_recentred():
    model = gaussian()
    problem = Problem(Source([model.sample(50, seed=0)[0]]))
    before = collect(model, problem)
    model.components.loc.data += 1
    after = collect(model, problem)
    with pytest.raises(InputError, match="different anchors"):
        before + after
    both = model.components.recenter(before) + after
    total = both.sums["first"] + both.mass[:, None] * both.anchor["loc"]
    torch.testing.assert_close(total.sum(0), 2 * problem.source.blocks[0].sum(0))
