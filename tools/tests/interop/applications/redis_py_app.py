"""A queue, a lock and a channel, made with redis-py alone."""

import os
import signal
import sys
import threading

import redis

JOBS = 4
client = redis.Redis.from_url(os.environ["REDIS_URL"])


def add(number: int) -> None:
    """Loses an update, unless the lock is exclusive."""
    with client.lock("total:lock", timeout=60) as lock:
        total = int(client.get("total") or 0)
        lock.extend(10)
        client.set("total", total + number)


def work() -> None:
    stopped = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopped.set())
    while not stopped.is_set():
        if job := client.blpop(["jobs"], timeout=1):
            add(int(job[1]))
            pipeline = client.pipeline()
            pipeline.sadd("done", job[1])
            pipeline.publish("done:job", job[1])
            pipeline.execute()


def produce() -> None:
    numbers = range(1, JOBS + 1)
    subscription = client.pubsub()  # type: ignore[no-untyped-call]
    subscription.psubscribe("done:*")
    messages = subscription.listen()
    assert next(messages)["type"] == "psubscribe"

    pipeline = client.pipeline()
    for number in numbers:
        pipeline.rpush("jobs", number)
    assert pipeline.execute() == list(numbers)

    for number in numbers:
        assert int(next(messages)["data"]) == number
        add(100)
    assert client.scard("done") == JOBS
    assert int(client.get("total") or 0) == sum(numbers) + 100 * JOBS


if __name__ == "__main__":
    {"work": work, "produce": produce}[sys.argv[1]]()
