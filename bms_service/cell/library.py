"""Finds and loads cell profiles, built in or the user's own."""

import csv
from pathlib import Path

from bms_service.cell.profile import CellProfile, OcvTable
from bms_service.tomlfile import load_toml

_FOLDER = Path(__file__).with_name("profiles")


def built_in_profiles() -> list[str]:
    """The names of the profiles that ship with the package."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load_profile(name_or_path: str, ocv: Path | None = None) -> CellProfile:
    """Load a profile, with the curves of the file `ocv` in place of its own if that is given."""
    path = _FOLDER / f"{name_or_path}.toml" if name_or_path in built_in_profiles() else Path(name_or_path)
    profile = load_toml(CellProfile, path)
    if ocv is None:
        return profile
    rows = list(csv.DictReader(ocv.read_text().splitlines()))
    table = OcvTable.model_validate({key: [row[key] for row in rows] for key in rows[0]})
    return profile.model_copy(update={"ocv": table, "generic_curves": False})
