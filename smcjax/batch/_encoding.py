"""A pytree as JSON and a set of arrays, and back."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from smcjax._records import Record, Settings
from smcjax._trees import PyTree
from smcjax.batch._archive import Arrays
from smcjax.batch._leaves import Node, is_array, pack, unpack

_SCALARS = {"bool": bool, "int": int, "str": str, "float": float, "complex": complex}
_ARRAYS = ("jax", "numpy", "numpy_scalar", "key")
_SEQUENCES = {"tuple": tuple, "list": list}


class StructureError(Exception):
    """A sound file that cannot be rebuilt as asked. The text follows the file's name."""


def children(value: Any) -> tuple[list[tuple[str, Any]], Any] | None:
    """The named children of a pytree node and the means to rebuild it. None for a leaf."""
    at_root = iter([False])
    pairs, treedef = jax.tree.flatten_with_path(value, is_leaf=lambda _: next(at_root, True))
    if pairs and not pairs[0][0]:
        return None
    return [(jax.tree_util.keystr(path, simple=True), child) for path, child in pairs], treedef


def encode(value: PyTree, arrays: Arrays, where: str = "value", static: bool = False) -> Node:
    """The manifest's description of `value`. Its arrays are added to `arrays`."""

    def part(name: Any, child: Any, static: bool = static) -> Node:
        return encode(child, arrays, f"{where}.{name}", static)

    kind = type(value)
    if value is None:
        return {"type": "none"}
    if is_array(value) and (value.dtype != object):
        node, data = pack(value)
        node["file"] = f"arrays/{len(arrays)}.npy"
        arrays[node["file"]] = data
        return node
    if kind in _SCALARS.values():
        # As text, a float is exact and may be infinite.
        return {"type": kind.__name__, "value": repr(value) if kind in (float, complex) else value}
    if kind in _SEQUENCES.values():
        return {"type": kind.__name__, "items": [part(*pair) for pair in enumerate(value)]}
    if kind is dict:
        return {"type": "dict", "items": [[part(k, k), part(k, v)] for k, v in value.items()]}
    if _is_ours(kind):
        fields = {
            field.name: part(
                field.name,
                getattr(value, field.name),
                static or isinstance(value, Settings) or field.metadata.get("static", False),
            )
            for field in dataclasses.fields(value)
        }
        return {"type": "record", "name": kind.__name__, "fields": fields}
    if (opened := children(value)) is not None:
        items = [[name, part(name, child)] for name, child in opened[0]]
        return {"type": "custom", "name": kind.__name__, "items": items}
    if static or callable(value):
        return {"type": "omitted", "name": _label(value)}
    raise TypeError(
        f"Cannot save {where}, which is a {kind.__name__}"
        f"{' of Python objects' if is_array(value) else ''}. Use arrays, numbers and strings, in "
        "dicts, lists, tuples or other pytrees."
    )


def decode(node: Node, arrays: Arrays, like: PyTree = None, where: str = "value") -> PyTree:
    """The inverse of `encode`. Where `like` is not None, the structure must be that of `like`."""

    def part(name: Any, child: Node, like: PyTree) -> PyTree:
        return decode(child, arrays, like, f"{where}.{name}")

    def require(agrees: bool, saved: str, given: Any = None) -> None:
        if like is not None and not agrees:
            given = f"a {_label(like)}" if given is None else given
            raise StructureError(f"holds {saved} at {where}, where {given} was expected.")

    kind = node["type"]
    if kind == "none":
        return None
    if kind in _SCALARS or kind in _ARRAYS:
        require(children(like) is None, "a single array or value")
        if kind in _SCALARS:
            return _SCALARS[kind](node["value"])
        return unpack(node, arrays[node["file"]])
    if kind in _SEQUENCES:
        items = node["items"]
        require(type(like) is _SEQUENCES[kind], f"a {kind}")
        likes = [None] * len(items) if like is None else like
        require(len(likes) == len(items), f"a {kind} of {len(items)}", f"one of {len(likes)}")
        return _SEQUENCES[kind](part(i, item, likes[i]) for i, item in enumerate(items))
    if kind == "dict":
        require(type(like) is dict, "a dict")
        saved = {decode(key, arrays, None, where): item for key, item in node["items"]}
        likes = like or {}
        require(set(likes) == set(saved), f"the keys {list(saved)}", list(likes))
        return {key: part(key, item, likes.get(key)) for key, item in saved.items()}
    if kind == "record":
        require(type(like).__name__ == node["name"] and _is_ours(type(like)), f"a {node['name']}")
        cls = _record_class(node, like, where)
        fields = node["fields"].items()
        return cls(**{name: part(name, item, getattr(like, name, None)) for name, item in fields})
    if kind not in ("custom", "omitted"):
        raise ValueError(f"unknown type {kind!r} at {where}")
    if like is None:
        raise StructureError(
            f"holds a {node['name']} at {where}, which a file cannot rebuild by itself. "
            "Pass like=, a value of the same structure; its numbers and shapes do not matter."
        )
    if kind == "omitted":
        require(_label(like) == node["name"], f"a {node['name']}")
        return like
    opened = children(like)
    require(opened is not None and type(like).__name__ == node["name"], f"a {node['name']}")
    pairs, treedef = opened  # type: ignore[misc]
    names, expected = [name for name, _ in node["items"]], [name for name, _ in pairs]
    require(names == expected, f"the fields {names}", expected)
    both = zip(node["items"], pairs, strict=True)
    return treedef.unflatten([part(name, item, child) for (name, item), (_, child) in both])


def _label(value: Any) -> str:
    return "function" if callable(value) and children(value) is None else type(value).__name__


def _is_ours(cls: type) -> bool:
    return issubclass(cls, Record | Settings) and cls.__module__.partition(".")[0] == "smcjax"


def _descendants(cls: Any) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _descendants(subclass)


def _record_class(node: Node, like: Any, where: str) -> type:
    """The smcjax class that a node names. It is looked up among those loaded, never imported."""
    known = [*_descendants(Record), *_descendants(Settings)] if like is None else [type(like)]
    named = {cls for cls in known if _is_ours(cls) and cls.__name__ == node["name"]}
    fitting = [cls for cls in named if _takes(cls, set(node["fields"]))]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise StructureError(f"holds a {node['name']} at {where}. Pass like= to say which kind.")
    raise StructureError(
        f"holds a {node['name']} with the fields {list(node['fields'])} at {where}, which this "
        "version of smcjax does not have. Use the version that wrote it, or a later one."
    )


def _takes(cls: type, names: set[str]) -> bool:
    """Whether `names` are fields of `cls`, and every other field has a default."""
    fields, missing = dataclasses.fields(cls), dataclasses.MISSING
    required = {f.name for f in fields if f.default is missing and f.default_factory is missing}
    return required <= names <= {field.name for field in fields}
