"""Times that may stand for another period than the one that they would be matched to, which are refused."""

import numpy as np

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.step_axes import DAY, MONTH, SECOND, WEEK, YEAR, Period, Stamps

_MONDAY = 4  # in days from 1 January 1970, which was a Thursday
_ZONE_STEP = 900  # seconds
_SAY = 'Say which, as in {"path": ..., "dated": "start"} or "end".'


def require_no_lost_bounds(stamps: Stamps, what: str) -> None:
    """Without the bounds that it declares, a stamp between two periods may end the one or start the other."""
    period = stamps.period()
    if stamps.calendar is None or period is None or (stamps.values % DAY).any():
        return
    if period[0] != MONTH or (stamps.days_of_month == 1).all():
        raise InputError(
            f"The times of {what} declare bounds that it lacks, so each may start or end its step. {_SAY} Or give the "
            "Dataset or the file that holds the bounds."
        )


def require_same_zone(own: Stamps, counted: Stamps, period: Period | None, what: str) -> None:
    """East of Greenwich, local midnight falls on the day before in UTC."""
    if period is not None and period[0] == SECOND and period[1] < 0.9 * DAY:
        return
    steps, counts = None if own.spans else _late_hour(own), _late_hour(counted)
    if steps and not counts:
        raise InputError(
            f"The steps of {what} are stamped {steps}. That may be the start of the next day, as local midnight is in "
            f"UTC, or near the end of the same day. {_SAY}"
        )
    if counts and not steps:
        raise InputError(
            f"The counts are stamped {counts}, which may be the next day's local midnight in UTC. To match them to "
            f"{what}, give plain dates."
        )


def _late_hour(stamps: Stamps) -> str | None:
    """The first time of day after noon, among steps of about a day or more."""
    values = stamps.values
    if stamps.calendar is None or np.diff(values).min(initial=DAY) < 0.9 * DAY:
        return None
    late = values[(values % DAY > DAY / 2) & (values % _ZONE_STEP == 0)]
    if not len(late):
        return None
    return "{}:{:02}".format(*divmod(int(late[0] % DAY // 60), 60))


def require_known_days(stamps: Stamps, period: Period, whose: str, purpose: str) -> None:
    """A week is named by its last day about as often as by its first, unless that is a Monday. A year may be too."""
    if period[0] == SECOND and period[1] % WEEK == 0:
        is_clear = stamps.values[0] // DAY % 7 == _MONDAY
    elif period == (MONTH, YEAR):
        is_clear = (stamps.months[0] % YEAR, stamps.days_of_month[0]) in ((0, 1), (11, 30), (11, 31))
    else:
        return
    if not is_clear:
        raise InputError(f"{purpose}, but each date of {whose} may be the first day of its period or the last. {_SAY}")
