"""Asks `nowcast serve` from 50 loopback clients while synthetic forecasts are published and pruned."""

import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import requests

import nowcast
from nowcast.io.forecast.publish import open_outbox

CLIENTS, SECONDS = 50, 45
START = pd.Timestamp("2026-06-21T10:00")


def ask(url: str, until: float) -> Counter[str]:
    outcomes: Counter[str] = Counter()
    with requests.Session() as session:
        session.trust_env = False
        while time.monotonic() < until:
            answer = session.get(url, timeout=30)
            if not answer.ok:
                outcomes["failed"] += 1
                continue
            number = (pd.Timestamp(answer.json()["init_time"]).tz_localize(None) - START).total_seconds()
            outcomes["right" if set(answer.json()["mean"]) == {number} else "mixed"] += 1
    return outcomes


def main() -> None:
    fields = nowcast.synthetic_fields(shape=(16, 16))
    forecast = nowcast.forecast(fields, time=START, stations=nowcast.synthetic_stations(fields), model="persistence")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as live, open_outbox(live) as outbox:
        table = pd.read_csv(nowcast.export(forecast, f"{live}/template.csv"))

        def publish(number: int) -> None:
            """The mean tells which forecast it belongs to."""
            stamp = START + pd.Timedelta(seconds=number)
            with outbox.publishing(stamp, "") as folder:
                table.assign(init_time=f"{stamp}Z", mean=number).to_csv(folder / "quantiles.csv", index=False)
            outbox.prune(1)

        publish(0)
        server = subprocess.Popen([sys.executable, "-m", "nowcast", "serve", live, "--port", str(port)])
        try:
            process, memory = psutil.Process(server.pid), []
            while server.poll() is None and not process.net_connections():
                time.sleep(0.1)
            url, until = f"http://127.0.0.1:{port}/api/forecasts/latest/fleet", time.monotonic() + SECONDS
            with ThreadPoolExecutor(CLIENTS) as pool:
                clients = [pool.submit(ask, url, until) for _ in range(CLIENTS)]
                while time.monotonic() < until:
                    time.sleep(0.2)
                    memory.append(process.memory_info().rss >> 20)
                    publish(len(memory))
            outcomes = sum((client.result() for client in clients), Counter())
        finally:
            server.terminate()
            server.wait()
    print(dict(outcomes), f"{outcomes.total() / SECONDS:.0f} requests/s; {len(memory)} publications")
    print("MB at every tenth of the run:", memory[:: len(memory) // 10])


if __name__ == "__main__":
    main()
