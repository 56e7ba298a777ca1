"""Labels that JSON lacks, such as dates, each as the plain values that it is rebuilt from."""

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo


class _Kind(NamedTuple):
    parts: Callable[[Any], list[Any]]
    rebuild: Callable[..., Any]


def _moment_parts(moment: datetime) -> list[Any]:
    return [moment.isoformat(), getattr(moment.tzinfo, "key", None)]


def _in_zone(moment: datetime, zone: str | None) -> datetime:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError("This model's labels are pandas objects; install pandas.") from None


# By package and class, so that pandas is imported only for a file that needs it.
_KINDS = {
    "builtins.bytes": _Kind(lambda x: [x.hex()], bytes.fromhex),
    "datetime.date": _Kind(lambda x: [x.isoformat()], date.fromisoformat),
    "datetime.time": _Kind(lambda x: [x.isoformat()], time.fromisoformat),
    "datetime.datetime": _Kind(
        _moment_parts, lambda text, zone: _in_zone(datetime.fromisoformat(text), zone)
    ),
    "datetime.timedelta": _Kind(lambda x: [x.days, x.seconds, x.microseconds], timedelta),
    "decimal.Decimal": _Kind(lambda x: [str(x)], Decimal),
    "fractions.Fraction": _Kind(lambda x: [x.numerator, x.denominator], Fraction),
    "uuid.UUID": _Kind(lambda x: [x.hex], UUID),
    "pandas.Timestamp": _Kind(
        _moment_parts, lambda text, zone: _in_zone(_pandas().Timestamp(text), zone)
    ),
    "pandas.Timedelta": _Kind(lambda x: [x.to_timedelta64()], lambda x: _pandas().Timedelta(x)),
    "pandas.Period": _Kind(
        lambda x: [x.ordinal, x.freqstr], lambda n, freq: _pandas().Period(ordinal=n, freq=freq)
    ),
    "pandas.Interval": _Kind(
        lambda x: [x.left, x.right, x.closed], lambda *parts: _pandas().Interval(*parts)
    ),
}


def label_parts(value: Any) -> list[Any] | None:
    """The name of the value's kind and then its parts, or None if it is of no kind known here."""
    name = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
    return [name, *_KINDS[name].parts(value)] if name in _KINDS else None


def rebuilt_label(name: str, *parts: Any) -> Any:
    return _KINDS[name].rebuild(*parts)
