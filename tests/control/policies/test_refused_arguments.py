"""A bad argument to an analysis of a policy gets one message, before anything is computed."""

import numpy as np
import pytest

import jaxfish as jf
from tests.problems import Logistic

LONG_STEP = jf.SemiLagrangian(step=20)  # twice 1 / discount, which would make the rates negative
RISK = {"limits": [0.1], "years": 5}


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (jf.policy_value, {"scheme": LONG_STEP}, "shorter than 1 / discount"),
        (jf.transitions, {"scheme": LONG_STEP}, "shorter than 1 / discount"),
        (jf.collapse_risk, RISK | {"scheme": LONG_STEP}, "shorter than 1 / discount"),
        (jf.collapse_risk, RISK | {"years": np.inf}, "greater than zero, and finite"),
        (jf.policy_value, {"tol": np.nan}, "tol must be zero or more"),
    ],
)
def test_a_number_that_would_spoil_the_answer_is_refused(analysis, options, message):
    with pytest.raises(ValueError, match=message):
        analysis(Logistic(), None, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.sensitivity(Logistic(), [[0.4], [0.5]]), "x must be one state"),
        (lambda: jf.sensitivity(Logistic(), [0.4], parameters="rate"), r"such as \['rate'\]"),
        (lambda: jf.solve(Logistic(), warm_start=np.zeros(121)), "must be a Solution"),
        (lambda: jf.parameter(1.0, fit="postive"), "Did you mean 'positive'"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
