"""The rows that the benchmarks print."""

from dataclasses import dataclass

HEADER = "| Work | Measured | Result | Target | |\n| --- | --- | --- | --- | --- |"
TRIES = 3  # Of both sides in turn. The best of each counts, for a shared machine only slows.


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    result: float
    unit: str = "×"  # noqa: RUF001
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_short(self) -> bool:
        too_low = self.at_least is not None and self.result < self.at_least
        return too_low or (self.at_most is not None and self.result > self.at_most)

    def __str__(self) -> str:
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        target = "".join(f"{sign} {bound:g}{self.unit}" for sign, bound in bounds if bound)
        verdict = ("**short**" if self.is_short else "met") if target else ""
        result = f"{self.result:.{2 if self.result < 10 else 0}f}{self.unit}"
        return f"| {self.work} | {self.measured} | {result} | {target} | {verdict} |"


def rates(ours: float, theirs: float) -> str:
    return f"{float(f'{ours:.3g}'):,.0f} against {float(f'{theirs:.3g}'):,.0f} a second"
