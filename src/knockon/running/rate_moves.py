"""The rate move of a run, and how its trading books are priced."""

from collections.abc import Sequence
from typing import NamedTuple

from knockon.models.curves import Pricing, Shift, parse_rate, parse_shifts
from knockon.running.given_shocks import shock_table
from knockon.running.run import Run
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import Book, File, Rate


class RateMoves(NamedTuple):
    shifts: list[Shift]
    rate: float | None

    @staticmethod
    def parse(written: Sequence[str], rate: Rate | None) -> "RateMoves":
        """Before any data is read."""
        shifts = {one.name: one for text in written for one in parse_shifts(text)}
        return RateMoves(list(shifts.values()), None if rate is None else parse_rate(rate))

    def with_curve(self, run: Run, stressed_curve: File | None) -> "RateMoves":
        """The one that is given comes first. With no move at all, the data's own is taken."""
        if stressed_curve is None and self.shifts:
            return self
        found = shock_table(run, "stressed_curve", stressed_curve)
        return (
            self if found is None else self._replace(shifts=[Shift(found[0].name, curve=found[0].data), *self.shifts])
        )

    def pricing(self, run: Run, book: Book | None, command: str) -> Pricing:
        if "trading_book" not in run.contents.tables:
            raise DataError(f"{command} needs a table trading_book, with the columns agent, maturity and net_exposure.")
        if self.rate is None and "curve" not in run.contents.tables:
            raise OptionError("The data has no curve table. Give today's rate with --rate, such as --rate 14.25%.")
        return Pricing(self.rate, book or run.contents.history.defaults.get("book", "cash-flows"))
