"""The estimators by name."""

from bms_service.errors import InputError
from bms_service.estimators.base import Estimator
from bms_service.estimators.coulomb import Coulomb
from bms_service.pack import Pack
from bms_service.tomlfile import check_table

ESTIMATORS: dict[str, type[Estimator]] = {
    "default": Coulomb,
    "coulomb": Coulomb,
}


def create_estimator(pack: Pack) -> Estimator:
    """The estimator that the pack's settings name, once its options are checked."""
    name = pack.settings.estimator
    if name not in ESTIMATORS:
        raise InputError(f"there is no estimator {name!r}; choose from {', '.join(ESTIMATORS)}")
    check_table(ESTIMATORS[name].Options, pack.settings.estimator_options, key="estimator_options")
    return ESTIMATORS[name](pack)
