"""Records, as Markdown."""

from collections import Counter

from experiments.solvable import judge
from experiments.solvable.calls import Record

VERDICTS = (judge.RIGHT, judge.WRONG, judge.CRASH, *judge.UNANSWERED)


def counts(records: list[Record]) -> str:
    head = ["Call", "Calls", *map(str.capitalize, VERDICTS)]
    head += ["Answered", "Within two errors", "Mean seconds"]
    names = sorted({record["call"] for record in records})
    rows = [_row(name, [own for own in records if own["call"] == name]) for name in names]
    rows = [head, ["---"] * len(head), *rows, _row("all", records)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _row(name: str, records: list[Record]) -> list[str]:
    tally = Counter(record["verdict"] for record in records)
    pairs = [record.get("within_two", (0, 0)) for record in records]
    within, entries = map(sum, zip(*pairs))
    return [
        name,
        str(len(records)),
        *(str(tally[verdict]) for verdict in VERDICTS),
        f"{(tally[judge.RIGHT] + tally[judge.WRONG]) / len(records):.1%}",
        f"{within / entries:.1%} of {entries}" if entries else "",
        f"{sum(record['seconds'] for record in records) / len(records):.1f}",
    ]


def details(record: Record, verbose: bool = False) -> str:
    """One call, with the entries that are off; or with all that is known, if `verbose`."""
    call = ", ".join(filter(None, [record["call"], record["stage"]]))
    call += ", new start" * record.get("new_start", False)
    lines = [record["traits"]]
    lines += [
        "{name} is {got:.5g} ± {error:.2g}, and exactly {exact:.5g}".format(**entry)
        + " (off)" * (verbose and entry["off"])
        for entry in record.get("entries", [])
        if verbose or entry["off"]
    ]
    lines += [f"warning: {warning}" for warning in record.get("warnings", [])]
    if "error" in record:
        lines.append(record.get("traceback", record["error"]) if verbose else record["error"])
    if settings := record.get("settings"):
        brief = {name: settings[name] for name in ("estimator", "stepper") if name in settings}
        lines += [str(shown)] if (shown := settings if verbose else brief) else []
    head = f"- **{record['verdict']}**, seed {record['seed']}, {call}, {record['seconds']:.1f} s"
    return "\n  - ".join([head, *lines])


def summary(records: list[Record]) -> str:
    failed = [record for record in records if record["verdict"] != judge.RIGHT]
    failed.sort(key=lambda record: (VERDICTS.index(record["verdict"]), record["seed"]))
    return "\n".join([counts(records), "", *map(details, failed)])
