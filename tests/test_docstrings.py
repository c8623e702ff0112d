"""Every public name documents its arguments and its result, and its example runs."""

import doctest
import inspect
import re
from contextlib import suppress

import pytest

import jaxsae
from jaxsae import hb, indicators, report, sampling, simulate
from jaxsae.hb.steps import sampler

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxsae, hb, indicators, report, sampling, simulate)
    for name in module.__all__
    if callable(getattr(module, name))
}
# Users get these from a function, and do not build them.
RETURNED = (
    jaxsae.Result,
    jaxsae.AreaWeights,
    dict,
    tuple,
    Exception,
    sampling.Problem,
    simulate.Study,
)
CALLED = {
    name: thing
    for name, thing in PUBLIC.items()
    if not (inspect.isclass(thing) and issubclass(thing, RETURNED))
}
METHODS = {
    f"{name}.{attribute}": member
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for attribute, member in vars(kind).items()
    if inspect.isfunction(member) and not attribute.startswith("_") and name not in CALLED
}


def documented_arguments(thing):
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(thing), re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []


@pytest.mark.parametrize("name", CALLED | METHODS)
def test_the_docstring_follows_the_signature(name):
    thing = (CALLED | METHODS)[name]
    signature = inspect.signature(thing)
    arguments = [argument for argument in signature.parameters if argument != "self"]
    assert sorted(documented_arguments(thing)) == sorted(arguments)
    if inspect.isfunction(thing) and name in CALLED:
        assert ("Returns:" in thing.__doc__) == (signature.return_annotation is not None)
    if name in CALLED and (arguments or inspect.isfunction(thing)):
        assert ">>> import jaxsae" in thing.__doc__


def stop_at_the_sampler(call):
    raise InterruptedError


@pytest.mark.parametrize("name", [name for name in CALLED if ">>>" in str(CALLED[name].__doc__)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    """NUTS takes ten seconds to compile, and has tests of its own, so an example stops there."""
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(CALLED[name])
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    token = sampler.set(stop_at_the_sampler)
    try:
        doctest.DebugRunner().run(example)
    except doctest.UnexpectedException as stopped:
        with suppress(InterruptedError):
            raise stopped.exc_info[1] from None
    finally:
        sampler.reset(token)
