"""The first lines of the report, as their reader sees them."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from admix.cli import main


@pytest.fixture
def opening(tmp_path):
    def of(frame, words):
        frame.to_csv(path := tmp_path / "shoppers.csv", index=False)
        assert main([*words.split(), str(path), "--out", str(tmp_path), "--overwrite"]) == 0
        header = (tmp_path / "report.html").read_text().split("<header>")[1].split("</header>")[0]
        return " ".join(html.unescape(re.sub("<[^>]*>", "", header)).split())

    return of


@pytest.fixture
def shoppers():
    rng = np.random.default_rng(0)
    spend = np.r_[rng.normal(200, 20, 150), rng.normal(900, 20, 50)]
    return pd.DataFrame({"spend <$>": spend, "age": rng.normal(40, 5, 200)})


@pytest.mark.parametrize("command", ["cluster", "fit"])
def test_it_gives_sizes_and_differences_in_the_datas_units(opening, shoppers, command):
    text, spend = opening(shoppers, command), shoppers["spend <$>"]
    assert text.startswith("2 groups in 200 rows") and "Every row belongs clearly" in text
    assert (
        f"has 50 rows (25%), with higher spend <$> ({spend[150:].mean():.0f} on average, "
        f"against {spend.mean():.0f} in all rows)."
    ) in text
    assert ("each group came back" if command == "cluster" else "did not test") in text
    assert not re.search("covariance|component|Gaussian|BIC|likelihood|Jaccard|[EV][EVI]{2}", text)


def test_it_says_when_there_are_no_groups_or_their_number_was_given(opening, shoppers):
    assert opening(shoppers[:150], "cluster").startswith("No sign of groups")
    text = opening(shoppers[:150], "fit -k 3")
    assert "were divided into 3 groups" in text and "even data without groups" in text
    assert "These are the 8 largest" in opening(shoppers, "fit -k 10 --covariance-type EII")


def test_a_column_of_zeros_and_ones_is_told_as_a_share(opening, shoppers):
    member = np.r_[np.arange(150) < 15, np.arange(50) < 45].astype(int)
    text = opening(shoppers.assign(member=member, risk=shoppers["spend <$>"] / 1e9), "cluster -k 2")
    assert "member = 1 in 90% (against 30%)" in text and "member = 0 in 90% (against 70%)" in text
    assert "higher risk" in text and "higher member" not in text
