"""What was released keeps working. Add to the interface, and never edit `snapshot/` to pass."""

import pytest

from tests.released import interface
from tests.released.interface import describe, differences, released


@pytest.mark.parametrize("module", released("names"))
def test_the_names_arguments_and_defaults_stay(module):
    assert differences(released("names")[module], interface.describe_module(module)) == []


@pytest.mark.parametrize("command", released("flags"))
def test_the_flags_and_their_defaults_stay(command):
    assert differences(released("flags")[command], interface.describe_command(command)) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda stock, years=5, *, key=None: 0, False),
        (lambda stock, years=5, step=1, *, seed=0, key=None: 0, False),
        (lambda stock, years=5: 0, True),
        (lambda stock, years=6, *, key=None: 0, True),
        (lambda stock, years, *, key=None: 0, True),
        (lambda stocks, years=5, *, key=None: 0, True),
        (lambda stock, step=1, years=5, *, key=None: 0, True),
        (lambda stock, *, years=5, key=None: 0, True),
        (lambda stock, years=5, *, seed, key=None: 0, True),
    ],
)
def test_only_an_optional_addition_passes(later, breaks):
    first = describe(lambda stock, years=5, *, key=None: 0)
    assert bool(differences(first, describe(later))) == breaks
