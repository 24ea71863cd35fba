import logging

import pytest

from bms_service.config import Config
from bms_service.daemon.plan import make_plan
from bms_service.daemon.runner import PackRunner
from bms_service.outputs.feed import PackFeed


@pytest.fixture
def make_runner(caplog):
    """Builds a pack's runner, which the test then feeds by hand on a clock of its own."""
    caplog.set_level(logging.INFO)

    def make(cells=16, **keys):
        table = {"name": "house", "cells": cells, "capacity_ah": 100, "source": {"driver": "simulator"}, **keys}
        (pack,) = make_plan(Config.model_validate({"packs": [table]})).packs
        return PackRunner(pack, PackFeed("house", pack.config, pack.capacity_ah))

    return make
