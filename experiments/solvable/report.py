"""Records, as Markdown."""

from collections import Counter

from experiments.solvable import judge
from experiments.solvable.calls import Record

VERDICTS = (judge.RIGHT, judge.WRONG, judge.CRASH, *judge.UNANSWERED)


def headline(records: list[Record]) -> str:
    """The three figures that the library is held to."""
    wrong = sum(record["verdict"] == judge.WRONG for record in records)
    figures = {
        "Calls wrong with no warning": f"{wrong} of {len(records)}",
        "Entries within two errors": _within_two(records) or "none stated",
        "Calls answered": _answered(records),
    }
    return "\n".join(f"- {name}: {figure}" for name, figure in figures.items())


def counts(records: list[Record], by: str) -> str:
    """A row for each value of the field `by`, and one for all."""
    head = [by.capitalize(), "Calls", *map(str.capitalize, VERDICTS)]
    head += ["Answered", "Within two errors", "Mean seconds"]
    names = sorted({record[by] for record in records})
    rows = [_row(name, [record for record in records if record[by] == name]) for name in names]
    rows = [head, ["---"] * len(head), *rows, _row("all", records)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _row(name: str, records: list[Record]) -> list[str]:
    tally = Counter(record["verdict"] for record in records)
    return [
        name,
        str(len(records)),
        *(str(tally[verdict]) for verdict in VERDICTS),
        _answered(records),
        _within_two(records),
        f"{sum(record['seconds'] for record in records) / len(records):.1f}",
    ]


def _answered(records: list[Record]) -> str:
    answered = sum(record["verdict"] in (judge.RIGHT, judge.WRONG) for record in records)
    return f"{answered / len(records):.1%}"


def _within_two(records: list[Record]) -> str:
    within, entries = map(sum, zip(*(record.get("within_two", (0, 0)) for record in records)))
    return f"{within / entries:.1%} of {entries}" if entries else ""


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
    tables = [counts(records, by) for by in ("call", "family")]
    return "\n\n".join([headline(records), *tables, "\n".join(map(details, failed))])
