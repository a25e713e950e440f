"""Every feature that the guides show, beside the twenty lines that a user would write for it. In float32.

In a solve, both sides are handed the lambda that our default rule chose. The user's iteration takes the fewest steps,
among the powers of sqrt(2), at which its error is within 2% of ours: it is stopped by the true x, as no user could.
Each job runs in a new process, and a first call includes tracing and compiling.
"""

from ..common import in_own_process, options, table
from .measuring import Result, measure
from .programs import PROGRAMS
from .solves import SOLVES

JOBS = SOLVES | PROGRAMS


def _number(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _cells(result: Result) -> list[str]:
    ours, theirs, choosing, matched = result
    return [
        _number(ours.warm),
        _number(ours.warm / theirs.warm) + ("" if matched else "†"),
        _number(ours.first),
        _number(ours.first / theirs.first),
        "" if choosing is None else _number(choosing.warm),
        "" if choosing is None else _number(choosing.first),
    ]


def main() -> None:
    names = {make.__name__: name for name, (make, *_) in JOBS.items()}
    args, rows = options(__doc__, list(names)), []
    for name in map(names.get, args.only):
        small, large = (_cells(in_own_process(measure, name, size)) for size in JOBS[name][1:])
        pairs = [f"{a}; {b}" if a else "" for a, b in zip(small, large, strict=True)]
        rows.append([name, "{:,}; {:,}".format(*JOBS[name][1:]), *pairs])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Job", "Sizes", "Seconds", "Ratio", "First call", "Ratio", "With lambda chosen", "Its first call"]
    table(args.out / "speed.md", header, rows)


if __name__ == "__main__":
    main()
