"""Uses the node on port sys.argv[1] through redis-py, with its default settings."""

import sys

import redis


def expect(actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"{actual!r} is not {expected!r}")


client = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
other = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))

expect(client.ping(), True)
expect(client.set("a", 1, ex=1000), True)
expect(client.incr("a"), 2)
expect(client.incrbyfloat("a", 0.5), 2.5)
expect(client.mset({"b": "x", "c": "y"}), True)
expect(client.mget("c", "none", "b"), [b"y", None, b"x"])
expect(client.hset("h", mapping={"f": 1, "g": 2}), 2)
expect(client.hgetall("h"), {b"f": b"1", b"g": b"2"})
expect(sorted(client.scan_iter(count=2)), [b"a", b"b", b"c", b"h"])
expect(client.info()["role"], "master")
expect(client.config_get("maxmemory"), {"maxmemory": str(client.info()["maxmemory"])})
expect(client.info()["maxmemory"] > 0, True)
expect(client.command()["get"]["arity"], 2)

for pipeline, keys in [
    (client.pipeline(), ["left", "right"]),
    (client.pipeline(transaction=False), ["x", "y"]),
]:
    for key in keys:
        pipeline.incr(key)
    expect(pipeline.execute(), [1, 1])

with client.pipeline() as transaction:
    transaction.watch("x")  # type: ignore[no-untyped-call]
    other.incr("x")
    transaction.multi()
    transaction.set("x", 0)
    try:
        transaction.execute()
    except redis.WatchError:
        expect(client.get("x"), b"2")
    else:
        raise AssertionError("a watched key changed, and the transaction ran")

with client.pipeline() as transaction:
    transaction.watch("left", "x")  # type: ignore[no-untyped-call]
    transaction.multi()
    transaction.rename("left", "moved")
    transaction.delete("right", "y")
    expect(transaction.execute(), [True, 2])

expect(client.keys("m*"), [b"moved"])
expect(client.flushdb(), True)
expect(client.dbsize(), 0)
