"""Celery, with the cluster as its broker and for its results."""

import os

from celery import Celery, chord

URL = os.environ["REDIS_URL"]
app = Celery("celery_app", broker=URL, backend=URL)


@app.task
def square(number: int) -> int:
    return number * number


@app.task
def total(numbers: list[int]) -> int:
    return sum(numbers)


@app.task
def invert(number: int) -> float:
    return 1 / number


if __name__ == "__main__":
    assert square.delay(3).get() == 9
    later, failing = square.apply_async((4,), countdown=1), invert.delay(0)
    assert chord([square.s(number) for number in range(4)], total.s())().get() == 14
    assert later.get() == 16
    assert isinstance(failing.get(propagate=False), ZeroDivisionError)
    assert app.control.ping(timeout=30, limit=1)
