"""A value in parts: tuples and dicts, to any depth. A list is one part."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchsens.utils.arrays import as_tensor


def has_parts(value: Any) -> bool:
    return isinstance(value, tuple | Mapping)


def is_array(value: Any) -> bool:
    """Whether `value` can also be read as one tensor, without losing a gradient."""
    if any(getattr(leaf, "requires_grad", False) for leaf in leaves(value).values()):
        return False
    try:
        as_tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        return False
    return True


def _items(tree: Any) -> list[tuple[Any, Any]]:
    return list(tree.items() if isinstance(tree, Mapping) else enumerate(tree))


def leaves(tree: Any, name: str = "") -> dict[str, Any]:
    """The leaves of `tree`, keyed by paths such as ".0" and ".hidden.c"."""
    if not has_parts(tree):
        return {name: tree}
    found = (leaves(child, f"{name}.{key}") for key, child in _items(tree))
    return {key: leaf for child_leaves in found for key, leaf in child_leaves.items()}


def rebuilt(tree: Any, parts: Iterator[Any]) -> Any:
    """A tree with the structure of `tree`, whose leaves are taken from `parts` in order."""
    if not has_parts(tree):
        return next(parts)
    items = {key: rebuilt(child, parts) for key, child in _items(tree)}
    if isinstance(tree, Mapping):
        return items
    return getattr(tree, "_make", tuple)(items.values())


def matched(what: str, tree: Any, value: Any) -> list[Any]:
    """What `value` has in the place of each leaf of `tree`."""
    if not has_parts(tree):
        return [value]
    return [leaf for pair in paired(what, tree, value) for leaf in matched(what, *pair)]


def paired(what: str, tree: Any, value: Any) -> list[tuple[Any, Any]]:
    """The top-level parts of `tree` and `value`, in pairs. Raises if their keys differ."""
    kind = Mapping if isinstance(tree, Mapping) else (tuple, list)
    keys = [key for key, _ in _items(tree)]
    if not isinstance(value, kind) or {key for key, _ in _items(value)} != set(keys):
        raise ValueError(
            f"{what} must have the same parts as x0, which is {_describe(tree)}, "
            f"but is {_describe(value)}"
        )
    return [(tree[key], value[key]) for key in keys]


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a dict of {', '.join(map(repr, value))}"
    size = f" of {len(value)}" if isinstance(value, tuple | list) else ""
    return f"a {type(value).__name__}{size}"
