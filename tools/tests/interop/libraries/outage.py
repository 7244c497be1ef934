"""Writes through redis-py, with its default settings, while a cluster has no quorum.

The arguments are the ports of a replica and a gateway, and the other replicas' pids.
"""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import redis

OUTAGE_S = 7
PORTS = [int(port) for port in sys.argv[1:3]]
PIDS = [int(pid) for pid in sys.argv[3:]]


def increment(client: redis.Redis, keys: list[str]) -> None:
    """A client that hears nothing sends the write again, and so gets no error."""
    try:
        if len(keys) == 1:
            client.incr(keys[0])
        else:
            pipeline = client.pipeline(transaction=False)
            for key in keys:
                pipeline.incr(key)
                pipeline.dbsize()
            pipeline.execute()
    except redis.ResponseError:
        return
    raise AssertionError(f"{keys} were written with no quorum")


def count(client: redis.Redis, key: str) -> int:
    for _ in range(30):
        try:
            return int(str(client.incrby(key, 0)))
        except redis.ResponseError:
            time.sleep(0.1)
    raise AssertionError("the cluster did not come back")


calls = [
    (redis.Redis(host="127.0.0.1", port=port), [f"{port}:{name}" for name in names])
    for port in PORTS
    for names in ["a", "bcd"]
]
for client, keys in calls:
    count(client, keys[0])

with ThreadPoolExecutor(len(calls)) as pool:
    for pid in PIDS:
        os.kill(pid, signal.SIGSTOP)
    results = [pool.submit(increment, client, keys) for client, keys in calls]
    time.sleep(OUTAGE_S)
    for pid in PIDS:
        os.kill(pid, signal.SIGCONT)
for result in results:
    result.result()

for client, keys in calls:
    for key in keys:
        if count(client, key) > 1:
            raise AssertionError(f"{key} was incremented twice")
