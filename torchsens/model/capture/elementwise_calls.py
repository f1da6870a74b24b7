"""The names of elementwise torch calls, whose plain numbers are operands and never axes."""

_OPERATIONS = {
    *("add", "sub", "subtract", "mul", "multiply", "div", "divide", "truediv", "true_divide"),
    *("floordiv", "floor_divide", "mod", "remainder", "fmod", "pow", "lerp", "xlogy"),
    *("gt", "ge", "lt", "le", "eq", "ne", "greater", "greater_equal", "less", "less_equal"),
    *("clamp", "clip", "clamp_min", "clamp_max", "where", "masked_fill"),
}
# The spelling in which a mode sees an operator differs between torch's releases.
_SPELLINGS = ("{}", "r{}", "{}_", "__{}__", "__r{}__", "__i{}__")

ARITHMETIC = frozenset(form.format(name) for name in _OPERATIONS for form in _SPELLINGS)
