"""A pytree as JSON and a set of arrays, and back."""

import dataclasses

import jax
from jax.tree_util import PyTreeDef

from smcjax import resampling
from smcjax._core.labels import extent_of, labelled, labels_of
from smcjax._core.records import Settings
from smcjax._core.trees import PyTree
from smcjax._storage.archive import Arrays
from smcjax._storage.classes import (
    build_custom,
    build_record,
    build_tuple,
    is_ours,
    record_classes,
    stored_name,
    takes,
)
from smcjax._storage.leaves import Node, is_array, pack_array, unpack_array
from smcjax._storage.stand_ins import Omitted, class_name

_SCALARS = {"bool": bool, "int": int, "str": str, "float": float, "complex": complex}
_ARRAYS = ("jax", "numpy", "numpy_scalar", "key")
_SEQUENCES = {"tuple": tuple, "list": list}
# The functions that a file may name. A public name is permanent, wherever its code lies.
_FUNCTIONS = {f"resampling.{name}": getattr(resampling, name) for name in resampling.__all__}


class StructureError(Exception):
    """A sound file that cannot be rebuilt as asked. The text follows the file's name."""


def children(value: object) -> tuple[list[tuple[str, PyTree]], PyTreeDef] | None:
    """The named children of a pytree node and the means to rebuild it. None for a leaf."""
    at_root = iter([False])
    pairs, treedef = jax.tree.flatten_with_path(value, is_leaf=lambda _: next(at_root, True))
    if pairs and not pairs[0][0]:
        return None
    return [(jax.tree_util.keystr(path, simple=True), child) for path, child in pairs], treedef


def encode(value: PyTree, arrays: Arrays, where: str = "value", static: bool = False) -> Node:
    """The manifest's description of `value`. Its arrays are added to `arrays`."""

    def part(name: object, child: PyTree, static: bool = static) -> Node:
        return encode(child, arrays, f"{where}.{name}", static)

    kind = type(value)
    if value is None:
        return {"type": "none"}
    if is_array(value) and (value.dtype != object):
        node, data = pack_array(value)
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
    if is_ours(kind):
        fields = {
            field.name: part(
                field.name,
                getattr(value, field.name),
                static or isinstance(value, Settings) or field.metadata.get("static", False),
            )
            for field in dataclasses.fields(value)
        }
        node = {"type": "record", "name": stored_name(kind), "fields": fields}
        node |= {"extent": extent} if (extent := extent_of(value)) else {}
        labels = labels_of(value)
        return node if labels is None else node | {"labels": part("labels", labels)}
    if (opened := children(value)) is not None:
        items = [[name, part(name, child)] for name, child in opened[0]]
        return {"type": "custom", "name": class_name(value), "items": items}
    if static or callable(value):
        return _encode_omitted(value)
    raise TypeError(
        f"Cannot save {where}, which is a {kind.__name__}"
        f"{' of Python objects' if is_array(value) else ''}. Use arrays, numbers and strings, in "
        "dicts, lists, tuples or other pytrees."
    )


def decode(node: Node, arrays: Arrays, like: PyTree = None, where: str = "value") -> PyTree:
    """The inverse of `encode`. Where `like` is not None, the structure must be that of `like`."""

    def part(name: object, child: Node, like: PyTree) -> PyTree:
        return decode(child, arrays, like, f"{where}.{name}")

    def require(agrees: bool, saved: str, given: object = None) -> None:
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
        return unpack_array(node, arrays[node["file"]])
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
        require(
            stored_name(type(like)) == node["name"] and is_ours(type(like)), f"a {node['name']}"
        )
        cls = _record_class(node, like, where)
        fields = node["fields"].items()
        values = {name: part(name, item, getattr(like, name, None)) for name, item in fields}
        labels = part("labels", node["labels"], None) if "labels" in node else None
        return labelled(build_record(cls, values), labels, node.get("extent"))
    if kind == "omitted":
        if node.get("function") in _FUNCTIONS:
            return _FUNCTIONS[node["function"]]
        require(_label(like) == node["name"], f"a {node['name']}")
        return _decode_omitted(node) if like is None else like
    if kind != "custom":
        raise ValueError(f"unknown type {kind!r} at {where}")
    names = [name for name, _ in node["items"]]
    if like is None:
        return build_custom(node["name"], names, [part(n, item, None) for n, item in node["items"]])
    opened = children(like)
    require(opened is not None and class_name(like) == node["name"], f"a {node['name']}")
    pairs, treedef = opened  # type: ignore[misc]
    expected = [name for name, _ in pairs]
    if names != expected and takes(type(like), names):
        values = {name: part(name, item, getattr(like, name)) for name, item in node["items"]}
        return build_tuple(type(like), values)
    require(names == expected, f"the fields {names}", expected)
    both = zip(node["items"], pairs, strict=True)
    return treedef.unflatten([part(name, item, child) for (name, item), (_, child) in both])


def _label(value: object) -> str:
    if isinstance(value, Omitted):
        return value.kind
    return "function" if callable(value) and children(value) is None else class_name(value)


def _encode_omitted(value: object) -> Node:
    """The node of something that is no data, with what is needed to find it again or to name it."""
    node = {"type": "omitted", "name": _label(value)}
    if isinstance(value, Omitted):
        return node | {"called": value.name}
    if isinstance(value, jax.Device):
        return node | {"device": [value.platform, value.id]}
    if public := [name for name, function in _FUNCTIONS.items() if function is value]:
        return node | {"function": public[0]}
    if callable(value):
        return node | {"called": str(getattr(value, "__name__", type(value).__name__))}
    return node


def _decode_omitted(node: Node) -> object:
    for device in jax.devices() if "device" in node else ():
        if [device.platform, device.id] == node["device"]:
            return device
    return Omitted(node["name"], node.get("called") or node.get("function"))


def _record_class(node: Node, like: object, where: str) -> type:
    """The smcjax class that a node names."""
    found = record_classes(node["name"], node["fields"])
    fitting = [cls for cls in found if like is None or cls is type(like)]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise StructureError(f"holds a {node['name']} at {where}. Pass like= to say which kind.")
    raise StructureError(
        f"holds a {node['name']} with the fields {list(node['fields'])} at {where}, which this "
        "version of smcjax does not have. Use the version that wrote it, or a later one."
    )
