"""Telling whether a grace has passed, by a clock that may have jumped.

A *mark* is the time at which `collect` first saw something unused. Three rules guard it:

- The process's clock must agree with that of the database's server, if there is one.
- A mark from the future is made again.
- If the tables have a time from the future, the clock was ahead then, or is behind now. In the
  second case today's marks are too old. So that time is noted, and when the clock has reached it,
  all marks start again.

A jump forwards of the only clock looks like a job that seldom runs, and is not noticed.
"""

from __future__ import annotations

from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy.exc import IntegrityError

from labox_orm.db import CLOCK_TOLERANCE, drop_note, read_notes, server_time, write_note
from labox_orm.upkeep.ownership import RESTART_AT
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

_RESTARTED = "marks restarted"
"""The note of a time before which no mark counts."""


def check_clock(run: Run) -> None:
    theirs, ours = run.database.ask(server_time), Run.now()
    if theirs and abs(theirs - ours) > CLOCK_TOLERANCE:
        message = (
            f"It is {ours:%Y-%m-%d %H:%M} UTC for this process, but {theirs:%Y-%m-%d %H:%M} for "
            "the database's server, so no grace can be measured. Set the clock that is wrong."
        )
        run.refuse(Problem("clock", message))


class Grace:
    def __init__(self, length: timedelta, restarted: datetime | None = None) -> None:
        self.length = length
        self._restarted = restarted if self.has_begun(restarted) else None

    @staticmethod
    def of(run: Run, length: timedelta, *, dry_run: bool) -> Grace:
        """Return the grace of a run, having compared its clock with the times in the tables."""
        notes = run.database.ask(read_notes)
        latest = run.survey.latest_time
        is_behind = latest is not None and not Grace.has_begun(latest)
        has_caught_up = Grace.has_begun(notes.get(RESTART_AT))
        restarted = Run.now() if has_caught_up else notes.get(_RESTARTED)
        if (is_behind or has_caught_up) and not dry_run and not run.has_refused:
            # Only another collector, which writes the same notes, can be in the way.
            with suppress(IntegrityError), run.database.writing() as connection:
                if has_caught_up:
                    write_note(connection, _RESTARTED, Run.now())
                    drop_note(connection, RESTART_AT)
                if latest and is_behind:
                    write_note(connection, RESTART_AT, latest)
        return Grace(length, restarted)

    @staticmethod
    def has_begun(mark: datetime | None) -> bool:
        """Return False if the mark is still to be made, or to be made again."""
        return mark is not None and mark <= Run.now() + CLOCK_TOLERANCE

    def has_passed(self, mark: datetime | None) -> bool:
        if mark is None or not self.length:
            return not self.length
        return Run.now() - max(mark, self._restarted or mark) >= self.length
