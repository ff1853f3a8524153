"""The public functions say what they take, and their examples give what they show."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

from scripts.generate import PUBLIC_MODULES

PUBLIC = {
    name: getattr(import_module(module), name)
    for module, names in PUBLIC_MODULES.items()
    for name in names or import_module(module).__all__
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}


@pytest.mark.parametrize("name", [*FUNCTIONS, "Client", "EventFabric", "MetricsCollector"])
def test_each_argument_is_described(name):
    arguments = inspect.getdoc(PUBLIC[name]).partition("\nArgs:")[2].partition("\n\n")[0]
    described = re.findall(r"^    (\w+): ", arguments, re.MULTILINE)
    assert described == list(inspect.signature(PUBLIC[name]).parameters)


def test_the_examples_give_what_they_show():
    modules = {inspect.getmodule(value) for value in PUBLIC.values() if callable(value)}
    results = [doctest.testmod(m) for m in modules if m.__name__.startswith("gateway")]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
