"""The rows that the benchmarks print."""

from dataclasses import dataclass

HEADER = "| Work | Measured | Result |\n| --- | --- | --- |"


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    result: float
    unit: str = "×"  # noqa: RUF001

    def __str__(self) -> str:
        result = f"{self.result:,.{2 if self.result < 10 else 0}f}{self.unit}"
        return f"| {self.work} | {self.measured} | {result} |"


def rates(ours: float, theirs: float) -> str:
    return f"{round_rate(ours):,.0f} against {round_rate(theirs):,.0f} a second"


def round_rate(rate: float) -> float:
    return float(f"{rate:.3g}")
