"""Print, as JSON, what programs can use of the `dolfinx_mortar` that is imported."""

import ast
import inspect
import json
import re
import textwrap

import dolfinx_mortar as dm
from dolfinx_mortar.__main__ import _parser


def shown(value):
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))


def parameters(function):
    """The name, kind and default of each. A required one has no default."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # An exception with the built-in constructor.
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in found
    ]


def attributes(cls):
    """The names that the body of a class annotates, or that its methods assign."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    named = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    stored = [node for node in named if isinstance(node.ctx, ast.Store)]
    return {*cls.__annotations__, *(n.attr for n in stored if ast.unparse(n.value) == "self")}


def members(cls):
    """The public members, with the parameters of those that are methods."""
    found = {}
    for base in reversed([c for c in cls.__mro__ if c.__module__.startswith("dolfinx_mortar")]):
        found |= dict.fromkeys(attributes(base), ())
        for name in vars(base):
            value = getattr(cls, name, None)
            found[name] = parameters(value) if callable(value) else ()
    protocols = ("__call__", "__getitem__", "__len__", "__iter__", "__matmul__", "__str__")
    return {name: each for name, each in found.items() if name[0] != "_" or name in protocols}


def flags(parser, command):
    for action in parser._actions:
        yield from (f"{command} {flag}" for flag in action.option_strings or [action.dest])
        for name, inner in (action.choices if isinstance(action.choices, dict) else {}).items():
            yield from flags(inner, f"{command} {name}")


def describe():
    """Each name, with the parameters that it takes if it is called."""
    found = dict.fromkeys(flags(_parser(), "dolfinx-mortar"), ())
    for name in dm.__all__:
        value = getattr(dm, name)
        found[name] = parameters(value)
        if inspect.isclass(value):
            found |= {f"{name}.{member}": each for member, each in members(value).items()}
            public = [c for c in value.__mro__ if c.__module__ in ("builtins", "collections.abc")]
            public += [c for c in value.__mro__ if c.__name__ in dm.__all__]
            found |= {f"{name} is a {base.__name__}": () for base in public}
    return found


if __name__ == "__main__":
    print(json.dumps({"file": dm.__file__, "names": describe()}))
