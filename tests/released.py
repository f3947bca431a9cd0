"""The interface of a release, as plain data.

At a release, ``python -m tests.released`` adds its new names and arguments to ``reference/released.json``.
"""

import inspect
import json
from pathlib import Path

import pymc_quantile as pmq

PATH = Path(__file__).parent / "reference" / "released.json"


def arguments_of(function):
    """Each public argument's name, kind and default, in order."""
    return [
        [name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
        if not name.startswith("_") and name not in ("self", "cls")
    ]


def _own_members(kind):
    """What we define for a class, and not what it inherits from PyMC."""
    ours = [parent for parent in kind.__mro__[::-1] if parent.__module__.startswith("pymc_quantile")]
    names = {name for parent in ours for name in vars(parent)} | set(
        getattr(kind, "__dataclass_fields__", ())
    )
    if hasattr(kind, "dist"):
        return names & {"__new__", "dist"}
    if hasattr(kind, "step"):
        return {"__init__", "name", "step"}
    return {name for name in names if name == "__init__" or not name.startswith("_")}


def interface():
    """The arguments of every public function and method. An attribute has None."""
    found = {}
    for name in pmq.__all__:
        thing = getattr(pmq, name)
        if not inspect.isclass(thing):
            found[name] = arguments_of(thing)
            continue
        for member in sorted(_own_members(thing)):
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = arguments_of(value) if callable(value) else None
    return found


def breaks(released, current):
    """The ways in which a call that fitted ``released`` might not fit ``current``."""
    for name, old in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        new = current[name]
        if old is None or new is None:
            yield from [f"{name} is of another kind"] * (old != new)
            continue
        by_name = {argument[0]: argument for argument in new}
        for place, argument in enumerate(old):
            if by_name.get(argument[0]) != argument:
                yield f"{name} changed {argument[0]}"
            elif argument[1] == "POSITIONAL_OR_KEYWORD" and new.index(argument) != place:
                yield f"{name} moved {argument[0]}"
        for added, kind, default in new:
            if default is None and not kind.startswith("VAR") and added not in [one[0] for one in old]:
                yield f"{name} now requires {added}"


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in interface().items()]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
