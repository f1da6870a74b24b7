"""Kinds of failure for which torch has no class of its own, and so must be told by their words."""


def is_refused_by_vmap(error: RuntimeError) -> bool:
    """As for Python control flow on a mapped tensor, or a write into one that is not mapped."""
    return str(error).startswith("vmap")


def lacks_forward_formula(error: RuntimeError) -> bool:
    """Of one of torch's operations, and not of a custom autograd `Function`."""
    text = str(error)
    return isinstance(error, NotImplementedError) and "forward AD" in text and "custom" not in text
