import multiprocessing
import sys
from pathlib import Path

import pytest
from launching import finish, start


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.parametrize("openmp", ["installed", "old"])
def test_forked_children_predict_and_fit_after_a_large_fit(openmp):
    done = finish(start(sys.executable, Path(__file__).with_name("forked_children.py"), openmp))
    assert done.returncode == 0, done.stderr


def test_loading_admix_cuts_the_pools_to_the_quota_and_a_later_choice_stands():
    script = """
import joblib, threadpoolctl, torch
joblib.cpu_count = lambda: 1
import admix.kernels
pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
assert torch.get_num_threads() == 1 and set(pools) <= {1}, pools
torch.set_num_threads(3)
admix.GaussianMixture(1).fit(torch.randn(20, 2))
assert torch.get_num_threads() == 3
"""
    unset = (
        "import os\nfor name in 'OMP', 'MKL', 'OPENBLAS': os.environ.pop(name + '_NUM_THREADS', 0)"
    )
    done = finish(start(sys.executable, "-c", unset + script))
    assert done.returncode == 0, done.stderr
