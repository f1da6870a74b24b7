"""Pure, branch-free torch functions from one state of the paths to the next.

`Path` and `Pair` state the mathematics once. `Tangent` and `Adjoint` differentiate either of them.
"""
