"""What the daemon costs: `python -m benchmarks.daemon` prints the table in docs/performance.md.

Each row is a real daemon on simulated packs at 1 Hz, with mosquitto, a subscriber to every topic, and a scrape of
/metrics every 15 s. The simulator's own work is counted as the daemon's.
"""

import argparse
import json
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.support.daemon import Daemon, Listener, mqtt_table, pack_table, write_config
from tests.support.servers import Mosquitto

LAYOUTS = ((1, 16), (1, 100), (1, 1000), (6, 16), (63, 16))
"""Packs, and cells in each."""
SCRAPE_INTERVAL_S = 15.0
WARM_UP_S = 12.0
PROMPT_S = 0.1


@dataclass(frozen=True)
class Cost:
    """The figures of one run."""

    ready_s: float
    core_share: float
    rss_mb: float
    p99_latency_s: float
    prompt_share: float
    """Of the samples taken in, the share whose state reached the subscriber within `PROMPT_S`."""


def measure(packs: int, cells: int, duration_s: float, warm_up_s: float = WARM_UP_S) -> Cost:
    """Run a daemon, and measure it for `duration_s` after it has warmed up."""
    tables = [pack_table(f"p{n}", cells, 280, source=f'driver = "simulator"\nseed = {n}') for n in range(packs)]
    with TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker, Listener(broker.port) as listener:
        config = write_config(folder, mqtt_table(broker.port), *tables)
        launched_s = time.monotonic()
        with Daemon(config) as daemon:
            ready_s = time.monotonic() - launched_s
            time.sleep(warm_up_s)
            before, began_s, rss_mb = daemon.usage(), time.time(), 0.0
            while (left_s := began_s + duration_s - time.time()) > 0:
                daemon.get("/metrics")
                time.sleep(min(left_s, SCRAPE_INTERVAL_S))
                rss_mb = max(rss_mb, daemon.usage().rss_mb)
            core_share = (daemon.usage().cpu_s - before.cpu_s) / (time.time() - began_s)
            latencies_s, unpublished = _latencies(list(listener.heard), began_s)
    prompt_share = sum(latency_s <= PROMPT_S for latency_s in latencies_s) / (len(latencies_s) + unpublished)
    return Cost(ready_s, core_share, rss_mb, float(np.percentile(latencies_s, 99)), prompt_share)


def _latencies(heard: list[tuple[str, bytes, float]], since_s: float) -> tuple[list[float], int]:
    """The time from each sample's arrival to the subscriber, and how many samples were passed over."""
    latencies_s, unpublished = [], 0
    last_s: dict[str, float] = {}
    for topic, payload, heard_s in heard:
        if topic.endswith("/state") and heard_s >= since_s:
            state = json.loads(payload)
            latencies_s.append(heard_s - datetime.fromisoformat(state["time"]).timestamp())
            unpublished += max(round(state["time_s"] - last_s.get(topic, state["time_s"])) - 1, 0)
            last_s[topic] = state["time_s"]
    return latencies_s, unpublished


def _layout(text: str) -> tuple[int, int]:
    packs, cells = text.split("x")
    return int(packs), int(cells)


def main() -> None:
    """Measure each layout in turn."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", type=_layout, default=LAYOUTS, metavar="PACKSxCELLS")
    parser.add_argument("--seconds", type=float, default=60, help="how long to measure each layout")
    arguments = parser.parse_args()
    print("| Packs x cells | Ready | Share of a core | Memory | Latency, 99th percentile | Published within 100 ms |")
    print("|---|---|---|---|---|---|")
    costs = {}
    for packs, cells in arguments.layouts:
        costs[packs, cells] = cost = measure(packs, cells, arguments.seconds)
        print(
            f"| {packs} x {cells} | {cost.ready_s:.1f} s | {100 * cost.core_share:.2f} % | {cost.rss_mb:.0f} MB "
            f"| {1000 * cost.p99_latency_s:.0f} ms | {100 * cost.prompt_share:.1f} % |",
            flush=True,
        )
    print()
    for small, large in (((1, 100), (1, 1000)), ((6, 16), (63, 16))):
        if small in costs and large in costs:
            cells_ratio = large[0] * large[1] / (small[0] * small[1])
            cost_ratio = costs[large].core_share / costs[small].core_share
            print(f"- {large[0]} x {large[1]} has {cells_ratio:.1f} times the cells of {small[0]} x {small[1]}", end="")
            print(f" and takes {cost_ratio:.1f} times the CPU.")


if __name__ == "__main__":
    main()
