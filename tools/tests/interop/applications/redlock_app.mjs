// redlock: two regions add to one total, and lose an update unless the lock is exclusive.

import { equal, rejects } from "node:assert/strict";
import { Redis } from "ioredis";
import Redlock from "redlock";

const ROUNDS = 3;
const TTL_MS = 60_000;
const clients = process.argv.slice(2).map((url) => new Redis(url));
// @ts-expect-error Its types describe an older ioredis.
const redlocks = clients.map((client) => new Redlock([client]));

/** @param {Redlock} redlock @returns {Promise<Redlock.Lock>} */
async function acquire(redlock) {
  try {
    return await redlock.lock("total:lock", TTL_MS);
  } catch (error) {
    // It gives up after ten tries.
    if (error instanceof Redlock.LockError) return acquire(redlock);
    throw error;
  }
}

const adding = clients.map(async (client, region) => {
  for (let round = 0; round < ROUNDS; round++) {
    const lock = await acquire(redlocks[region]);
    const total = Number(await client.get("total"));
    await lock.extend(TTL_MS);
    await client.set("total", total + 1);
    await lock.unlock();
  }
});
await Promise.all(adding);
equal(Number(await clients[0].get("total")), ROUNDS * clients.length);

await redlocks[0].lock(["left", "right"], TTL_MS);
await rejects(redlocks[1].lock("right", TTL_MS), Redlock.LockError);
await Promise.all(clients.map((client) => client.quit()));
