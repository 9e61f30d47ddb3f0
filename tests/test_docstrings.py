"""Every public function explains its arguments and its result, and has an example that works."""

import ast
import inspect
import re
import textwrap
from functools import partial
from importlib import import_module

import pytest

import nowcast
from tests.surface.make import MODULES, surface

PUBLIC = {
    f"{module}.{name}": getattr(import_module(module), name)
    for module in MODULES
    for name in import_module(module).__all__
}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
# These take long, need a network, or read a user's own files. Their calls are only held against the signatures.
NOT_RUN = {
    "nowcast.bench",
    "nowcast.demo",
    "nowcast.fetch",
    "nowcast.horizon",
    "nowcast.power.fit",
    "nowcast.report.plot_daily_errors",
    "nowcast.serve",
    "nowcast.study",
    "nowcast.train",
    "nowcast.tune",
}


def example_of(thing):
    found = re.search(r"^Example:\n.*?```python\n(.*?)```", inspect.getdoc(thing), re.MULTILINE | re.DOTALL)
    return textwrap.dedent(found[1]) if found else ""


@pytest.fixture(scope="module")
def arguments():
    return surface()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_explains_its_arguments_and_its_result(name, arguments):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    sections = "".join(re.findall(r"^(?:Keyword )?Args:\n((?: .*\n)+)", text + "\n", re.MULTILINE))
    explained = set(re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", sections, re.MULTILINE))
    assert set(signature.parameters) <= explained <= {*signature.parameters, *arguments[name]}
    if "Keyword Args:" in text:
        assert set(arguments[name]) <= explained
    assert signature.return_annotation is None or "\nReturns:\n" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_example_calls_its_function_and_fits_the_signatures(name):
    calls = [node for node in ast.walk(ast.parse(example_of(FUNCTIONS[name]))) if isinstance(node, ast.Call)]
    ours = [(ast.unparse(call.func), call) for call in calls if ast.unparse(call.func) in FUNCTIONS]
    assert name.split(".")[-1] in [ast.unparse(call.func).split(".")[-1] for call in calls]
    for called, call in ours:
        inspect.signature(FUNCTIONS[called]).bind(*call.args, **{word.arg: word.value for word in call.keywords})


@pytest.mark.filterwarnings("ignore::nowcast.NowcastWarning")
@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if example_of(thing) and name not in NOT_RUN])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(vars(nowcast), "synthetic_fields", partial(nowcast.synthetic_fields, shape=(16, 16)))
    exec(example_of(PUBLIC[name]), {"nowcast": nowcast})


@pytest.mark.parametrize("module", [*map(import_module, MODULES)], ids=MODULES)
def test_dir_lists_the_public_names_and_no_others(module):
    subpackages = [name.removeprefix("nowcast.") for name in MODULES[1:]] if module is nowcast else []
    assert [name for name in dir(module) if not name.startswith("__")] == sorted([*module.__all__, *subpackages])
