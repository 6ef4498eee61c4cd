"""What `help()` says of the results."""

import doctest
import inspect
import re

import pytest

import ssio_model as ssio

MAKERS = {
    ssio.Design: lambda model: model.solve(),
    ssio.Evaluation: lambda model: model.evaluate([{"x": 0}, {"x": 1}]),
    ssio.Comparison: lambda model: model.compare(),
    ssio.Sweep: lambda model: model.sweep("select", [2]),
}
METHODS = {
    method.__qualname__: method
    for kind in MAKERS
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
}


def explained(public, heading):
    section = re.search(rf"(?ms)^{heading}:\n(.*?)(?:\n\n|\Z)", inspect.getdoc(public))
    return set(re.findall(r"(?m)^    (\w+): ", section[1] if section else ""))


@pytest.mark.parametrize("kind", MAKERS)
def test_every_attribute_is_explained(kind):
    result = MAKERS[kind](ssio.Model(factors={"x": [0, 1]}, formula="x", select=2))
    public = {name for name in dir(result) if not name.startswith("_")}
    assert explained(kind, "Attributes") == {name for name in public if not inspect.ismethod(getattr(result, name))}


@pytest.mark.parametrize("name", METHODS)
def test_every_argument_is_explained(name):
    assert explained(METHODS[name], "Args") == set(inspect.signature(METHODS[name]).parameters) - {"self"}


@pytest.mark.parametrize("public", [*MAKERS, *METHODS.values()], ids=lambda public: public.__qualname__)
def test_the_example_gives_what_it_shows(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed
