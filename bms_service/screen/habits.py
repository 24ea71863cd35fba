"""Learns how a healthy pack's readings move: how noisy they are, and how alike they answer the load."""

import math

import numpy as np

from bms_service.arrays import Floats

FIRST_BLOCK = 8
BLOCK = 32
REMEMBERED_V2 = 0.03
"""The sum of squared load steps that the habits are averaged over."""
LEAST_SCATTER = 0.1
FIRST_SCATTER = 3.0
MOST_SCATTER = 6.0
SAFETY = 1.5
CALM_V = 0.01


class Habits:
    """Learns from blocks of samples, which costs far less than learning from each."""

    def __init__(self, cells: int) -> None:
        self.known = False
        """Whether the first block is in."""
        self.noise_v = 0.0
        """The noise of the typical channel."""
        self.calm_noise_v = 0.0
        """The same, as last seen under a steady load, where cells sampled apart cannot pass for noisy."""
        self.gain = np.ones(cells)
        """Each cell's answer to a load step, over the typical cell's."""
        self.scatter = np.full(cells, FIRST_SCATTER)
        """The share of the load's recent swing by which each cell may stray from that, as when it is sampled late."""
        self._rows: list[tuple[Floats, float, float, float]] = []
        self._blocks = 0
        self._unproven = FIRST_SCATTER
        self._seen = np.zeros(cells)
        self._sums = np.zeros((2, cells))

    def add(self, change_v: Floats, common_v: float, swing_v: float, load_v: float, floor_v: float) -> None:
        """Take in each cell's change, the typical one, the swing, the current's part in it and the least jump."""
        self._rows.append((change_v, common_v, swing_v, load_v))
        if len(self._rows) < (BLOCK if self.known else FIRST_BLOCK):
            return
        changes_v, commons_v, swings_v, loads_v = map(np.array, zip(*self._rows, strict=True))
        self._rows.clear()
        self.known = True
        busy = swings_v > floor_v / 3
        if busy.any():
            self._learn_answers(changes_v[busy], commons_v[busy, None], swings_v[busy, None], floor_v)
        if change_v.size > 2:
            self._learn_noise(changes_v - commons_v[:, None] * self.gain, loads_v.max() < CALM_V)
        elif not busy.any():
            self._learn_noise(changes_v, loads_v.max() < CALM_V)

    def _learn_answers(self, changes_v: Floats, commons_v: Floats, swings_v: Floats, floor_v: float) -> None:
        known = ~np.isnan(changes_v)
        changes_v, commons_v = np.where(known, changes_v, 0.0), known * commons_v
        sums = np.array([(changes_v * commons_v).sum(axis=0), (commons_v**2).sum(axis=0)])
        self._sums = np.exp(sums[1] / -REMEMBERED_V2) * self._sums + sums
        self.gain = ((self._sums[0] + floor_v**2 / 4) / (self._sums[1] + floor_v**2 / 4)).clip(0.3, 20)
        strays = SAFETY * ((abs(changes_v - commons_v * self.gain) - floor_v / 2) / swings_v).max(axis=0)
        # One cell raises only its own scatter, and slowly, so that a fault cannot teach the pack to excuse it.
        shared = np.sort(strays)[-3] if strays.size > 3 else 0.0
        strays = np.maximum(np.minimum(strays, SAFETY * self.scatter), shared)
        evidence = min(float(sums[1].max()) / floor_v**2, 1.0)
        self._unproven *= 0.5**evidence
        self._seen = np.maximum(0.9**evidence * self._seen, strays)
        self.scatter = self._seen.clip(max(self._unproven, LEAST_SCATTER), MOST_SCATTER)

    def _learn_noise(self, changes_v: Floats, calm: bool) -> None:
        """From the median second difference, which neither a ramp, a step nor a spike moves."""
        bends_v = abs(changes_v[1:] - changes_v[:-1])
        bends_v.sort(axis=0)
        medians_v = bends_v[len(bends_v) // 2]
        medians_v = np.sort(medians_v[~np.isnan(medians_v)])
        if medians_v.size:
            self._blocks += 1
            noise_v = medians_v.item((medians_v.size - 1) // 2) / (0.6745 * math.sqrt(6))
            self.noise_v += (noise_v - self.noise_v) * max(1 / self._blocks, 0.25)
            self.calm_noise_v += (noise_v - self.calm_noise_v) * 0.5 * calm
