"""TensorBoard's tags for the entries of a result. Each tag is one chart."""

from collections import Counter
from collections.abc import Sequence

from torchsens.results.fields import Entry, EstimateFields


def tags_for(labels: Sequence[str], *, named: bool = False) -> list[str]:
    """A distinct tag for each label. If statistics are `named`, each gets a level of its own.

    A tag has no spaces, unless only they tell it from another. If even they do not, a number does.
    """
    spaced = [label.replace("d/d ", "grad.", 1).replace(" of ", "/", named) for label in labels]
    uses = Counter(tag.replace(" ", "") for tag in spaced)
    tags: list[str] = []
    for tag in spaced:
        compact = tag.replace(" ", "")
        wanted = tag = compact if uses[compact] == 1 else tag
        number = 1
        while tag in tags:
            number += 1
            tag = f"{wanted} ({number})"
        tags.append(tag)
    return tags


def tagged(estimate: EstimateFields, most: int) -> dict[str, Entry]:
    """Up to `most` entries of each tensor, by their tags."""
    entries = list(estimate._entries(most))
    named = any(section.name for section in estimate.sections)
    return dict(zip(tags_for([entry.label for entry in entries], named=named), entries))
