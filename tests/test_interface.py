"""The public names are permanent. `python -m tests.test_interface` records new ones."""

import argparse
import dataclasses
import enum
import inspect
from pathlib import Path

import smcjax
from smcjax._core.records import Record
from smcjax.cli._arguments import parser

SNAPSHOT = Path(__file__).with_name("public_interface.txt")


def public(module=smcjax):
    """(dotted name, object) for all that `__all__` lists, and the classes' public attributes."""
    for name in sorted(module.__all__):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path, value
        if inspect.ismodule(value):
            yield from public(value)
        elif inspect.isclass(value):
            own = [kind for kind in value.__mro__ if kind.__module__.startswith("smcjax")]
            members = {key: member for kind in reversed(own) for key, member in vars(kind).items()}
            fields = getattr(value, "__dataclass_fields__", {})
            for key in sorted(members.keys() - fields.keys()):
                if not key.startswith("_"):
                    yield f"{path}.{key}", getattr(value, key)


def signature(function):
    def shown(parameter):
        default = parameter.default
        if inspect.isfunction(default):
            default = default.__name__
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([shown(each) for each in parameters if each.name[0] != "_"]))


def describe(path, value):
    if isinstance(value, enum.Enum):
        return [f"{path} = {value.value}"]
    if inspect.isclass(value) and issubclass(value, Exception | enum.Enum):
        return [f"{path}: {value.__mro__[1].__name__}"]
    if inspect.isclass(value) and issubclass(value, Record | smcjax.StepModel):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return [path, path + signature(value), *(f"{path}.{name}" for name in names)]
    return [path + signature(value) if callable(value) else path]


def flags(command):
    """A line for each argument of the command line, and for each of its choices."""
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for inner in action.choices.values():
                yield from flags(inner)
            continue
        for name in action.option_strings or [action.metavar]:
            yield f"$ {command.prog} {name}"
            yield from (f"$ {command.prog} {name} {choice}" for choice in action.choices or ())


def interface():
    return [line for path, value in public() for line in describe(path, value)] + [*flags(parser())]


def covers(present, recorded):
    """Whether a call that suited `recorded` suits `present`."""
    if present == recorded or present.partition("(")[0] != recorded.partition("(")[0]:
        return present == recorded

    def parts(line):
        positional, _, keywords = line.partition("(")[2][:-1].partition("*")
        return ([part for part in own.split(", ") if part] for own in (positional, keywords))

    def is_kept(new, old):
        return old in (new, new.partition("=")[0])

    (new, new_keywords), (old, old_keywords) = parts(present), parts(recorded)
    added = [a for a in new_keywords if not any(is_kept(a, b) for b in old_keywords)]
    gained = new[len(old) :] + added
    return (
        len(new) >= len(old)
        and all(map(is_kept, new, old))
        and all(any(is_kept(a, b) for a in new_keywords) for b in old_keywords)
        and all("=" in part for part in gained)
    )


def test_a_signature_may_gain_only_defaults_and_optional_arguments():
    assert covers("f(a, *, b=1, c=2)", "f(a, *, c=2)")
    assert all(covers(line, "f(a)") for line in ["f(a, *, b=1)", "f(a, b=1)", "f(a=1)"])
    changed = ["f(a, b)", "f(a, *, b)", "f(*, a=1)", "f(z)", "g(a)", "f(b=1, a=1)", "f()"]
    assert not any(covers(line, "f(a)") for line in changed)
    assert not any(covers(line, "f(*, a=1)") for line in ["f(*, a=2)", "f(*, a)", "f()"])


def test_no_public_name_or_signature_has_changed():
    recorded, present = set(SNAPSHOT.read_text(encoding="utf-8").splitlines()), set(interface())
    lost = [old for old in recorded - present if not any(covers(new, old) for new in present)]
    assert not lost, "Released programs may use these."
    assert not present - recorded, "Record these, if they are to be public for good."


def test_every_public_name_has_a_docstring():
    def is_bare(value):
        documented = callable(value) or inspect.ismodule(value) or isinstance(value, property)
        return documented and not inspect.getdoc(value)

    assert not [path for path, value in public() if is_bare(value)]


if __name__ == "__main__":
    present = interface()
    recorded = SNAPSHOT.read_text(encoding="utf-8").splitlines()
    # A line that nothing covers is kept, so that recording cannot hide a break.
    lost = [old for old in recorded if not any(covers(new, old) for new in present)]
    SNAPSHOT.write_text("\n".join(present + lost) + "\n", encoding="utf-8")
