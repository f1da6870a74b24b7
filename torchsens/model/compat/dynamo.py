"""Turn `torch.compile` off while the user's functions run, so that our modes see their calls."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncompiled() -> Iterator[None]:
    """Within the block, compiled code runs eagerly. There is none until Dynamo is loaded.

    This is `torch.compiler.set_stance("force_eager")`. In torch 2.6 each call of that loses
    references to None, which in time aborts Python 3.11.
    """
    if "torch._dynamo" not in sys.modules:
        yield
        return
    from torch._dynamo import eval_frame

    before, eval_frame._stance = eval_frame._stance, eval_frame.DynamoStance("force_eager")
    try:
        yield
    finally:
        eval_frame._stance = before
