"""A cell tester without instruments: takes a simulated cell through test steps and keeps the log."""

import numpy as np

from bms_service.identify.cell_log import cell_logs
from bms_service.sample import Sample
from bms_service.simulation.cells import CellSpec, SimulatedPack


class Cycler:
    """Rates are in C. Like a real cycler, it logs each second after a change and more rarely later on."""

    def __init__(self, capacity_ah=2.5, profile="generic-lfp", soc=1.0, noise_v=0.0003, slow_s=20.0, **spec):
        exact = {"soc_spread": 0, "capacity_spread": 0, "resistance_spread": 0}
        self.cell = SimulatedPack(1, capacity_ah, CellSpec(profile=profile, soc=soc, **exact, **spec))
        self.capacity_ah = capacity_ah
        self.r0_ohm = float(self.cell.series_ohm[0])
        self.full_v, self.empty_v = (3.6, 2.5) if self.cell.profile.chemistry == "lfp" else (4.2, 2.8)
        self.rows, self.soc = [], []
        self._noise_v, self._slow_s, self._time_s = noise_v, slow_s, 0.0
        self._rng = np.random.default_rng(0)
        self.hold(0, 10)

    def hold(self, rate_c, duration_s=np.inf):
        """Pass a current until the time is up or the cell is empty or full. Returns whether the time was up."""
        start_s, current_a = self._time_s, rate_c * self.capacity_ah
        while (passed_s := self._time_s - start_s) < duration_s:
            near_end = rate_c and not 0.03 < self.cell.soc[0] < 0.97
            dt_s = 1.0 if passed_s < 20 else min(self._slow_s, 3 / abs(rate_c)) if near_end else self._slow_s
            if rate_c < 0:
                current_a = max(current_a, self.cell.current_at(self.full_v))
                if current_a > -self.capacity_ah / 60:
                    return False
                dt_s = 1.0 if current_a > rate_c * self.capacity_ah else dt_s
            if self._step(current_a, min(dt_s, duration_s - passed_s)) <= self.empty_v and rate_c > 0:
                return False
        return True

    def cycle(self, rate_c):
        """From full to empty and back, with rests."""
        for way in (1, -1):
            self.hold(way * rate_c)
            self.hold(0, 1800)
        return self

    def hppc(self, rates_c=(1,)):
        """Pulse pairs at every tenth, down to empty."""
        while True:
            for rate_c in rates_c:
                for step in ((rate_c, 10), (0, 40), (-0.75 * rate_c, 10), (0, 300)):
                    self.hold(*step)
            more = self.hold(1 / 3, 1080)
            self.hold(0, 1800)
            if not more:
                return self

    def drive(self, until_soc=0.15):
        """Random steps that discharge on the whole."""
        while self.cell.soc[0] > until_soc:
            self.hold(self._rng.choice([-0.5, 0, 0.3, 1, 2]), self._rng.integers(5, 20))
        return self

    def samples(self):
        return [Sample(time_s, amps, [volts], temperatures_c=[celsius]) for time_s, amps, volts, celsius in self.rows]

    def log(self, name="test"):
        [log] = cell_logs(name, self.samples())
        return log

    def save(self, path, header="time_s,current_a,voltage_v,temperature_c"):
        np.savetxt(path, self.rows, "%.6f", ",", header=header, comments="")
        return path

    def _step(self, current_a, dt_s):
        volts = float(self.cell.step(current_a, dt_s)[0])
        self._time_s += dt_s
        self.rows.append((self._time_s, current_a, volts + self._noise_v * self._rng.normal(), self.cell.temperature_c))
        self.soc.append(float(self.cell.soc[0]))
        return volts
