"""Writes a cell profile as TOML that a person can read and edit."""

import json
import textwrap
from collections.abc import Iterator

from bms_service.cell.profile import CellProfile
from bms_service.schema import Table

_WIDTH = 116
_DIGITS = {"charge_v": 6, "discharge_v": 6, "capacity_ah": 5, "charge": 5, "tau1_s": 3, "tau2_s": 3}
_ALWAYS = {"temperature_c", "soc", "current_a", "charge", "discharge"}
"""Keys whose default is written out too, since their neighbours make no sense without them."""


def profile_text(profile: CellProfile) -> str:
    """The file's text. What has its default value is left out."""
    lines = ["# A cell profile for bms-service. Ohms and amperes are those of one cell of capacity_ah."]
    lines += _keys(profile)
    for name in ("efficiency", "fade", "ocv"):
        if getattr(profile, name) != CellProfile.model_fields[name].default:
            lines += ["", f"[{name}]", *_keys(getattr(profile, name))]
    for table in profile.circuits:
        lines += ["", "[[circuits]]", *_keys(table)]
    return "\n".join(lines) + "\n"


def _keys(table: Table) -> Iterator[str]:
    for key, field in type(table).model_fields.items():
        value = getattr(table, key)
        nested = isinstance(value, Table) or key == "circuits"
        if not nested and value is not None and (value != field.default or key in _ALWAYS):
            yield f"{key} = {_value(value, _DIGITS.get(key, 4))}"


def _value(value: object, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if not isinstance(value, tuple):
        # JSON's strings and booleans are TOML's too, but for DEL and the lone surrogates of an undecodable file name.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f").encode(errors="replace").decode()
    items = [_value(item, digits) for item in value]
    if any(isinstance(item, str) for item in value):
        return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
    line = ", ".join(items)
    if len(line) < _WIDTH - 10:
        return f"[{line}]"
    return "[\n" + textwrap.fill(line + ",", _WIDTH, initial_indent="    ", subsequent_indent="    ") + "\n]"
