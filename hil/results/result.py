"""The one kind of result that every procedure returns and every output is made from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hil.results.check import Check, Verdict
from hil.results.sections import Plot, Section
from hil.results.series import Series, SeriesName

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """What a procedure found.

    Attributes:
        title: One line that says what was done.
        checks: What was judged. None when the procedure only measures, and so gives no verdict.
        data: Further JSON keys, such as "pmus".
        notes: Sentences shown under the verdict.
        sections: The report's tables and plots.
        facts: What it takes to repeat the run.
        not_judged: What the verdict does not cover, in a few words. It stands on the verdict's own line.
        summary: What was judged and found, in a sentence or two. It stands beside the verdict.
        side_verdict: What the checks judge, if that is not the main question. A pass then gets no banner.
        report_id: Letters, digits and hyphens that stand on every printed page.
        over_time: What `series` gives.
    """

    title: str
    checks: Sequence[Check] | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    sections: Sequence[Section] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    not_judged: str = ""
    summary: str = field(default="", kw_only=True)
    side_verdict: str = field(default="", kw_only=True)
    report_id: str = field(default="", kw_only=True)
    over_time: Mapping[SeriesName, Series] = field(default_factory=dict, kw_only=True, compare=False)

    def __repr__(self) -> str:
        from hil.results.summary import tally

        outcome = "no verdict" if self.checks is None else f"{self.verdict}, {tally(self.checks)}"
        if self.side_verdict and self.checks is not None:
            outcome = f"{self.side_verdict}: {outcome}"
        return f"<Result {self.title!r}: {outcome}>"

    def _repr_html_(self) -> str:
        from hil.results.html import notebook_view

        return notebook_view(self)

    @property
    def verdict(self) -> Verdict | None:
        """The worst verdict of the checks, or None if nothing was judged."""
        return None if self.checks is None else Verdict.worst(check.verdict for check in self.checks)

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints.

        Returns:
            Plain lists, dictionaries and values. What cannot be known is None.
        """
        from hil.results.json_object import json_object

        return json_object(self)

    def table(self, key: str) -> pd.DataFrame:
        """One of the JSON object's lists as a pandas table.

        Args:
            key: Its name, such as "checks" or "pmus".

        Returns:
            A row for each entry.

        Raises:
            KeyError: This result has no such list.
        """
        import pandas as pd

        lists = {name: value for name, value in self.to_json().items() if isinstance(value, list | dict)}
        if key not in lists:
            raise KeyError(f"no table {key!r}; this result has {', '.join(lists)}")
        return pd.DataFrame(lists[key])

    def series(self, name: str) -> pd.DataFrame:
        """A figure over time, as a pandas table.

        Args:
            name: "skew", "offset", "clock_change", "tve", "raw_tve", "frames" or "quality". docs/api.md
                says which procedure gives which.

        Returns:
            The columns `time` (UTC) and `time_s` (since the start), `station` if the figure is each PMU's,
            and the figure's own. A row is the end of a second, or of several in a long run.

        Raises:
            KeyError: This result has no such series. The message names those that it has.
        """
        for known, series in self.over_time.items():
            if known == name:
                return series.table()
        raise KeyError(f"no series {name!r}; this result has {', '.join(self.over_time) or 'none'}")

    def plot(self, name: str | None = None) -> Figure:
        """One of the report's plots, to show in a notebook, change or save.

        Args:
            name: Part of its title, in any case, such as "skew", "tve" or "grid". The first that matches
                is drawn. None is the plot that the report leads with.

        Returns:
            A new matplotlib figure.

        Raises:
            KeyError: This result has no such plot. The message names those that it has.
        """
        from hil.results.figures import figure_of

        plots = sorted((each for each in self.sections if isinstance(each, Plot)), key=lambda p: not p.leads)
        for plot in plots:
            if (name or "").casefold() in plot.title.casefold():
                return figure_of(plot)
        titles = ", ".join(repr(plot.title) for plot in plots)
        raise KeyError(f"no plot{'' if name is None else f' {name!r}'}; this result has {titles or 'none'}")

    def save(self, directory: str | Path) -> Path:
        """Write report.html, result.json, junit.xml and any tables and series as CSV.

        Args:
            directory: Where to write them. It is made if need be.

        Returns:
            The path of report.html.

        Raises:
            InputError: The directory cannot be written to. No verdict is then left in it.
        """
        from hil.results.directory import save

        return save(self, directory)
