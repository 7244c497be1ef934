"""Django's cache: what one region fills, another finds and clears."""

import os
import sys

from django.conf import settings
from django.core.cache import cache

BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(
    CACHES={"default": {"BACKEND": BACKEND, "LOCATION": os.environ["REDIS_URL"]}}
)
PAGES = {f"page:{number}": {"title": f"Page {number}"} for number in range(20)}


def fill() -> None:
    assert cache.set_many(PAGES) == []
    assert cache.add("visits", 1)
    assert cache.get_or_set("motto", "hello", timeout=None) == "hello"
    cache.set("brief", 1)


def use() -> None:
    assert cache.get_many([*PAGES, "none"]) == PAGES
    assert not cache.add("visits", 7)
    assert cache.incr("visits", 2) == 3
    assert cache.incr_version("motto") == 2
    assert cache.get("motto", version=2) == "hello"
    assert cache.touch("brief", 0)
    assert not cache.has_key("brief")
    cache.delete_many(PAGES)
    assert cache.get_many(PAGES) == {}
    cache.clear()
    assert cache.get("visits") is None


if __name__ == "__main__":
    {"fill": fill, "use": use}[sys.argv[1]]()
