// Uses the node on port $PORT through ioredis and node-redis, with their default settings.

import { deepEqual, equal } from "node:assert/strict";
import { Redis } from "ioredis";
import { createClient } from "redis";

const url = `redis://127.0.0.1:${process.env.PORT}`;

const io = new Redis(url);
equal(await io.set("a", 1, "EX", 1000), "OK");
equal(await io.incr("a"), 2);
deepEqual(await io.mget("a", "none"), ["2", null]);
equal(await io.hset("h", { f: 1, g: 2 }), 2);
deepEqual(await io.hgetall("h"), { f: "1", g: "2" });
const bothOne = [
  [null, 1],
  [null, 1],
];
deepEqual(await io.pipeline().incr("x").incr("y").exec(), bothOne);
deepEqual(await io.multi().incr("left").incr("right").exec(), bothOne);
const pages = await io.scanStream({ count: 2, match: "?" }).toArray();
deepEqual(pages.flat().sort(), ["a", "h", "x", "y"]);

const node = await createClient({ url }).connect();
equal(await node.get("a"), "2");
deepEqual({ ...(await node.hGetAll("h")) }, { f: "1", g: "2" });
deepEqual(await node.multi().incr("left").incr("right").exec(), [2, 2]);

await io.watch("x");
equal(await node.incr("x"), 2);
equal(await io.multi().set("x", 0).exec(), null);

equal(await node.flushAll(), "OK");
deepEqual(await io.keys("*"), []);

await io.quit();
await node.close();
