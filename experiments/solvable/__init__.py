"""Random models with exact answers, and a judge of torchsens's default calls on them.

A case is a `System` with a known law, seen through a `Chart`, coded with some `Habits`, and read by
one or two statistics. Its `Family` says what is hard about it, if anything: a rare well, a kinked
payoff, a parameter at zero, or chaos.

To add a kind of any of these, write it and list it in its file's table.
"""

from experiments.solvable.cases import Case, draw

__all__ = ["Case", "draw"]
