"""What programs and stored ``state_dict``s rely on.

public_api.txt lists the released interface. It may grow: a signature by optional arguments, and a
dataclass by fields at its end. At a release, run ``python -m tests.test_public_api``.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import torch

import dms_torch as dms
from dms_torch.cli.arguments import build_parser

LISTED = Path(__file__).with_name("public_api.txt")


def signature(function):
    found = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in found.parameters.values() if x.name != "self"]
    return found.replace(parameters=bare, return_annotation=found.empty)


def callables():
    for name in dms.__all__:
        thing = getattr(dms, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield f"{name} < {thing.__base__.__name__}"
            continue
        yield f"{name}{signature(thing)}"
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if isinstance(value, property):
                yield f"{name}.{member}"
            elif member[0] != "_" and member != "extra_repr" and inspect.isroutine(value):
                yield f"{name}.{member}{signature(getattr(thing, member))}"


def results_and_states():
    noisy = 0.1 * torch.randn(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    modules = [dms.SLPAM(1, 1), dms.DifferentiatedSLPAM(1, 1), dms.DMSLayer(1, 1)]
    modules += [dms.UnrolledDMS(stages=1), dms.UnrolledDMS(stages=1, operator="differences")]
    out, tuning = dms.denoise(noisy), dms.SugarOptimizer().tune(noisy, 0.1)
    results = [module(noisy) for module in modules] + [tuning, tuning.history[0][0], dms.losange()]
    results += [dms.stein_risk(noisy, 1, 1, 0.1), dms.grid_search(noisy, 0.1, 1, 1)]
    yield from {f"-> {type(x).__name__}({', '.join(x._fields)})" for x in results}
    yield f"-> Denoised({', '.join(x.name for x in dataclasses.fields(out))})"
    for module in [*modules, out.solver, dms.Denoiser("dms")]:
        # Loading the older versions is tested on files that their releases wrote.
        name, keys = type(module).__name__, module.state_dict()
        versions = range(1, module._version + 1)
        yield from (f"state v{k}: {name} {key}" for key in keys for k in versions)


def flags():
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        options = (x for action in parser._actions for x in action.option_strings)
        yield from (f"dms-torch {name} {option}" for option in options)


def describe():
    return [*callables(), *sorted(flags()), *sorted(results_and_states())]


def extends(line, released):
    """Whether a call or an unpacking written for ``released`` still works."""
    (name, _, now), (released_name, _, then) = line.partition("("), released.partition("(")
    if line == released or name != released_name:
        return line == released
    now, then = (re.split(r", (?![^(]*\))", text[:-1]) if text[:-1] else [] for text in (now, then))
    if name.startswith("-> "):
        return name == "-> Denoised" and now[: len(then)] == then
    positional = then[: then.index("*")] if "*" in then else [x for x in then if x[:2] != "**"]
    optional = all("=" in x or x[0] == "*" for x in now if x not in then)
    return now[: len(positional)] == positional and set(then) <= set(now) and optional


def test_the_released_interface_still_stands():
    lines = describe()
    for released in LISTED.read_text().splitlines():
        assert any(extends(line, released) for line in lines), released


@pytest.mark.parametrize(
    ("line", "released", "compatible"),
    [
        ("f(a, b=1, *, c=2, d=3)", "f(a, b=1, *, c=2)", True),
        ("f(a, *, d=3, **options)", "f(a, **options)", True),
        ("f(a, d=3, b=1)", "f(a, b=1)", False),
        ("f(a, b=2)", "f(a, b=1)", False),
        ("f(a, *, b)", "f(a)", False),
        ("f(a)", "f(a, *, c=2)", False),
        ("-> Risk(sure, sugar, more)", "-> Risk(sure, sugar)", False),
    ],
)
def test_only_additions_pass(line, released, compatible):
    assert extends(line, released) == compatible


def test_type_checkers_see_every_public_name():
    source = Path(dms.__file__).read_text(encoding="utf-8")
    assert sorted(re.findall(r" as (\w+)", source)) == dms.__all__


if __name__ == "__main__":
    LISTED.write_text("\n".join(describe()) + "\n")
