import numpy as np
import pytest

import jaxfish as jf
from tests.close import close_to
from tests.models.plain_three_species import grown, scores


def test_the_plain_simulator_scores_the_published_rules_as_an_independent_one_does():
    assert scores(lambda x, _: [0.30, 0.25])[0].mean() == close_to(61.2, abs=0.3)
    assert scores(lambda x, _: 1 - [0.38, 0.52] / x[:, :2])[0].mean() == close_to(46.7, abs=0.3)


def test_the_model_is_the_plain_simulators():
    x, u, shock = np.array([0.6, 0.4, 0.7]), np.array([0.3, 0.1]), np.array([1.0, -0.5, 2.0])
    left = np.append(x[:2] * (1 - u), x[2])[:, None]
    assert jf.models.ThreeSpecies().transition(x, u, shock) == close_to(grown(*left, shock)[0])


@pytest.mark.slow
@pytest.mark.long
def test_the_policy_beats_deep_reinforcement_learning():
    solution, start = jf.solve(jf.models.ThreeSpecies()), [0.5, 0.5, 0.7]
    score, whole = scores(lambda x, year: np.asarray(solution.at(year).policy(x, outside="clamp")))
    assert score.mean() >= 71.3
    assert abs(solution.value(start) - whole.mean()) <= abs(solution.grid_error(start))
