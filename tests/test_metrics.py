import math

import numpy as np
import pytest

from bigtrace import metrics


def test_errors_in_batches_count_by_weight():
    sums = metrics.ErrorSums().add(1.0, np.array([4.0, 1.0]), np.array([2.0, 1.0]))
    sums.add(np.array([0.0]), np.array([-2.0]))
    assert (sums.rmse, sums.mae) == pytest.approx((math.sqrt(22 / 4), 8 / 4))
    assert metrics.rmse(np.array([3.0, 0]), np.array([0, 4.0])) == pytest.approx(math.sqrt(12.5))


def test_ranking_figures_of_a_worked_example():
    lists = np.array([[4, 1, 2], [0, 3, 5], [2, -1, -1]])
    # The second row has nothing held out, and column 9 is one that no list can hold.
    sums = metrics.RankingSums(3, 8).add(lists, np.array([0, 4, 4, 5]), np.array([1, 2, 7, 9, 2]))
    later = 1 / math.log2(3) + 1 / 2
    assert (sums.rows, sums.recall, sums.coverage) == (2, (2 / 4 + 1) / 2, 3 / 8)
    assert sums.ndcg == pytest.approx((later / (1 + later) + 1) / 2)


def test_the_most_popular_columns_skip_those_seen():
    seen = [np.array([], int), np.array([3, 1]), np.array([0, 1, 2, 3])]
    lists = metrics.most_popular(np.array([1, 5, 5, 9, 0]), 2, seen)
    assert lists.tolist() == [[3, 1], [2, 0], [4, -1]]
