"""What `help()` says of the public constraints and errors."""

import doctest
import inspect
import re

import pytest

import ssio_model as ssio

WITH_ARGUMENTS = [
    *(ssio.Budget, ssio.Quota, ssio.Include, ssio.Exclude, ssio.IfThen, ssio.AtMostOneOf, ssio.Row),
    *(ssio.InfeasibleError, ssio.SingularDesignError),
]
METHODS = [ssio.Constraint.rows, ssio.Candidates.numbers, ssio.Candidates.levels, ssio.Candidates.position]


@pytest.mark.parametrize("public", WITH_ARGUMENTS + METHODS)
def test_every_argument_is_explained(public):
    explained = re.findall(r"(?m)^    (\w+): ", inspect.getdoc(public).split("Args:")[1])
    assert explained == [name for name in inspect.signature(public).parameters if name != "self"]


@pytest.mark.parametrize("public", [*WITH_ARGUMENTS, ssio.Constraint, ssio.Candidates, ssio.ModelError])
def test_the_example_gives_what_it_shows(public):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed
