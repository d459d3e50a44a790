"""What a value means: its scale and unit, and a profile's columns. They are known only once they have been read on the line."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.dlms import names
from gridsniff.dsp.dlms.services import descriptor
from gridsniff.dsp.stream import Fields

_REGISTERS = {
    3: ((2,), 3),
    4: ((2,), 3),
    5: ((2, 3), 4),
}  # by class: the attributes with a value, and the one with its scale
_PROFILE, _CLOCK = 7, 8
_BUFFER, _CAPTURE_OBJECTS, _CAPTURE_PERIOD = 2, 3, 4
_MOST_FACTS, _MOST_COLUMNS = 20_000, 64
# By class: the attributes, and the methods, that carry a password or a key.
_SECRET_ATTRIBUTES, _SECRET_METHODS = {15: (7,), 45: (3,)}, {15: (1, 2), 12: (5, 6, 8), 64: (2, 3)}


def is_secret(addressed: Fields) -> bool:
    class_id = addressed.get("class_id", 0)
    return addressed.get("attribute") in _SECRET_ATTRIBUTES.get(class_id, ()) or addressed.get(
        "method"
    ) in _SECRET_METHODS.get(class_id, ())


def is_reading(addressed: Fields) -> bool:
    class_id = addressed.get("class_id")
    values = (_BUFFER,) if class_id == _PROFILE else _REGISTERS[class_id][0] if class_id in _REGISTERS else ()
    return addressed.get("attribute") in values


def _column(listed: Any) -> Fields:
    class_id, obis, attribute, _ = listed
    if len(obis) != 12:
        raise ValueError(obis)
    return descriptor(class_id.to_bytes(2) + bytes.fromhex(obis) + attribute.to_bytes(1, signed=True))


def _fill_times(rows: list[Any], place: int, period_s: int) -> None:
    """A meter may leave out a time that follows from the row before."""
    last = None
    for row in rows:
        with suppress(ValueError, TypeError, OverflowError):
            last = datetime.fromisoformat(row[place]) if row[place] else last and last + timedelta(seconds=period_s)
            row[place] = row[place] or (last and last.isoformat())
            continue
        last = None


class Meanings:
    def __init__(self) -> None:
        self._facts: BoundedDict[tuple[object, str, str], Any] = BoundedDict(
            _MOST_FACTS
        )  # by meter, OBIS code and kind

    def forget(self, meter: object) -> None:
        for key in [key for key in self._facts if key[0] == meter]:
            del self._facts[key]

    def _scale(self, meter: object, addressed: Fields) -> Fields:
        scale = self._facts.get((meter, addressed["obis"], "scale")) if addressed["class_id"] in _REGISTERS else None
        return {"scaler": scale[0], "unit": names.UNITS.get(scale[1])} if scale else {}

    def learn(self, meter: object, answer: Fields) -> None:
        """From one attribute that a meter has given."""
        class_id, attribute, value = answer["class_id"], answer["attribute"], answer["value"]
        with suppress(ValueError, TypeError, AttributeError, OverflowError):
            if class_id in _REGISTERS and attribute == _REGISTERS[class_id][1]:
                scaler, unit = value
                if type(scaler) is type(unit) is int and abs(scaler) < 30:
                    self._facts[meter, answer["obis"], "scale"] = scaler, unit
                    answer |= self._scale(meter, answer)
            elif (class_id, attribute) == (_PROFILE, _CAPTURE_OBJECTS) and len(value) <= _MOST_COLUMNS:
                self._facts[meter, answer["obis"], "columns"] = [list(one) for one in value if _column(one)]
            elif (class_id, attribute) == (_PROFILE, _CAPTURE_PERIOD) and type(value) is int:
                self._facts[meter, answer["obis"], "period"] = value

    def explain(self, meter: object, answer: Fields) -> None:
        if not is_reading(answer):
            return
        value = answer["value"]
        if answer["class_id"] != _PROFILE:
            if (scale := self._scale(meter, answer)) and type(value) in (int, float) and abs(value) < 1e30:
                answer |= scale | {"scaled_value": float(f"{value * 10.0 ** scale['scaler']:.15g}")}
            return
        columns = [_column(one) for one in self._facts.get((meter, answer["obis"], "columns"), ())]
        if (
            columns
            and isinstance(value, list)
            and all(isinstance(row, list) and len(row) == len(columns) for row in value)
        ):
            answer["columns"] = [one | (self._scale(meter, one) if is_reading(one) else {}) for one in columns]
            period_s = self._facts.get((meter, answer["obis"], "period"), 0)
            for place in (place for place, one in enumerate(columns) if one["class_id"] == _CLOCK and period_s):
                _fill_times(value, place, period_s)
