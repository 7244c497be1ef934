// Kills a region in the middle of 10,000 BullMQ jobs, and checks that no job is lost.
//
//   kcensus cluster aws-nh-7 --first 3 --dir /tmp/jobs
//   npm install && node failover.mjs /tmp/jobs/cluster.json [JOBS]
//
// The producer is in the first region, and there is a worker in each of the next two.

import { equal, ok } from "node:assert/strict";
import { fork } from "node:child_process";
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";

/** @param {string} address */
const at = (address) => ({ connection: { url: `redis://${address}` } });

/**
 * While the cluster recovers, a command can run out of time. All of those here are safe to repeat.
 * @template T @param {() => Promise<T>} command @returns {Promise<T>}
 */
async function insist(command) {
  try {
    return await command();
  } catch (error) {
    if (!/TRYAGAIN|UNKNOWN/.test(String(error))) throw error;
    return insist(command);
  }
}

/** @param {string} name @param {string} address */
function work(name, address) {
  // By default a dead worker keeps its jobs for 30 to 60 s. A worker starts by fetching its
  // `concurrency` jobs, one in each round trip, and their locks must outlast that.
  const options = { ...at(address), concurrency: 20, lockDuration: 10_000, stalledInterval: 5000 };
  const worker = new Worker(name, async (job) => job.data * job.data, options);
  worker.on("error", (error) => console.log(`the worker at ${address} goes on after: ${error}`));
  process.on("disconnect", () => process.exit());
}

/** @param {string} manifest @param {number} count */
async function produce(manifest, count) {
  const [home, doomed, spared] = JSON.parse(readFileSync(manifest, "utf8")).nodes;
  const queue = new Queue(`squares-${randomUUID()}`, at(home.addr));
  const [victim, survivor] = [doomed, spared].map(({ addr }) =>
    fork(import.meta.filename, ["--work", queue.name, addr]),
  );

  /** The number of each job that the cluster has acknowledged, by the job's id. */
  const acknowledged = new Map();
  async function add() {
    for (let first = 0; first < count; first += 100) {
      const length = Math.min(100, count - first);
      // With an id of its own, a job that is sent twice is added once.
      const numbers = Array.from({ length }, (_, i) => first + i);
      const batch = numbers.map((data) => ({ name: "square", data, opts: { jobId: `n${data}` } }));
      const jobs = await insist(() => queue.addBulk(batch));
      for (const job of jobs) acknowledged.set(job.id, job.data);
    }
  }
  const countDone = () => insist(() => queue.getCompletedCount());
  async function strike() {
    while ((await countDone()) < count / 3) await sleep(50);
    process.kill(doomed.pid, "SIGKILL");
    victim.kill("SIGKILL");
    const done = await countDone();
    console.log(`killed ${doomed.name}: ${acknowledged.size} jobs acknowledged, ${done} done`);
    ok(done < count, "the jobs were done before the kill: use more");
  }
  await Promise.all([add(), strike()]);

  const unfinished = () => queue.getJobCountByTypes("waiting", "active");
  while ((await insist(unfinished)) > 0) await sleep(500);

  const completed = await insist(() => queue.getCompleted());
  const results = new Map(completed.map((job) => [job.id, job.returnvalue]));
  for (const [id, number] of acknowledged) equal(results.get(id), number * number, `job ${id}`);
  equal(results.size, count);
  const rescued = completed.filter((job) => job.stalledCounter > 0).length;
  console.log(`all ${count} jobs are done, ${rescued} of them taken over from a stalled worker`);
  survivor.disconnect();
  await queue.close();
}

const [first, ...rest] = process.argv.slice(2);
if (first === "--work") work(rest[0], rest[1]);
else if (first) await produce(first, Number(rest[0] ?? 10_000));
else throw new Error("usage: node failover.mjs CLUSTER.JSON [JOBS]");
