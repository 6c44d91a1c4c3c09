"""A measured figure beside its baseline, and its row of the Markdown table."""

from dataclasses import dataclass

TABLE_HEAD = "| Work | ticklake | Baseline | Ratio |\n|---|---|---|---|"


@dataclass(frozen=True)
class Figure:
    work: str
    value: float
    baseline_name: str
    baseline: float
    unit: str = "s"

    def as_table_row(self) -> str:
        return table_row(
            self.work,
            with_unit(self.value, self.unit),
            f"{with_unit(self.baseline, self.unit)}, {self.baseline_name}",
            f"{self.value / self.baseline:.2f}",
        )


def table_row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def with_unit(number: float, unit: str) -> str:
    if unit == "s" and number < 0.1:
        return f"{number * 1000:.0f} ms"
    if unit == "files" or number >= 100:
        return f"{number:,.0f} {unit}"
    return f"{number:.2f} {unit}"


def in_words(count: int) -> str:
    """Return a count such as `8,400` or `1.7 million`."""
    return f"{count / 1e6:.3g} million" if count >= 1_000_000 else f"{count:,}"
